"""Training by Vecchia's approximation: up to a million rows, and beside GPBoost.

python scripts/bench_training.py [rows] [optimum] [modis]
"""

import multiprocessing
import sys
import warnings

import numpy as np
from harness import dataset, isolated, run_parts, show, table, timed

import torchgp as tg
from torchgp import kernels as K
from torchgp.approximations import Vecchia

SPATIAL_NEIGHBOURS = 20


def field(rows, seed=0):
    """A rough surface on the unit square, from random waves of every scale, with noise."""
    waves = np.random.default_rng(1)
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    y = 0.1 * random.normal(size=rows)
    for _ in range(200):
        frequency = 10 * waves.normal(size=2) / abs(waves.normal())
        y += 0.1 * np.cos(x @ frequency + waves.uniform(0, 2 * np.pi))
    return x, y


def _spatial_fit(rows):
    history = tg.GP(K.Matern(nu=0.5)).fit(*field(rows), approximation="vecchia", progress=False).history
    passes = len(history.losses) - history.stages[0][1]
    return {"seconds": history.seconds, "passes over all rows": passes}


def rows():
    _spatial_fit(30_000)  # The loops are compiled once for a machine.
    for count in (100_000, 1_000_000):
        isolated(f"{count:,} rows", _spatial_fit, count)


def _timed_spatial_fit(x, y):
    """Its seconds, and its values in GPBoost's order."""
    gp = tg.GP(K.Matern(float(x.std()), nu=0.5), mean=tg.means.Polynomial(1))
    seconds = timed(lambda: gp.fit(x, y, approximation=Vecchia(SPATIAL_NEIGHBOURS), progress=False))[0]
    return seconds, np.array([gp.noise_variance.item(), gp.kernel.variance.item(), gp.kernel.lengthscale.item()])


def _basis(x):
    return np.c_[np.ones(len(x)), x]


def _timed_gpboost_fit(x, y, start=None, announce=lambda: None):
    from gpboost import GPModel

    peer = GPModel(gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=SPATIAL_NEIGHBOURS)
    announce()
    # GPBoost reads a strided y, such as a table's column, as if it were contiguous, and so fits other numbers.
    targets = np.ascontiguousarray(y)
    # From a given start, its first short step can pass for convergence.
    options = {} if start is None else {"init_cov_pars": start, "max_num_restarts_lbfgs": 2}
    return timed(lambda: peer.fit(y=targets, X=_basis(x), params=options))[0], peer


def _nats_below(peer, values, x, y):
    """Each library orders the rows at random, which alone moves the likelihood, so GPBoost scores both fits."""
    peer_loss = peer.get_current_neg_log_likelihood()
    trend = _basis(x) @ np.asarray(peer.get_coef()).reshape(-1, 1 + x.shape[1])[0]
    return peer.neg_log_likelihood(values, y - trend) - peer_loss


def _beside(seconds, peer_seconds):
    return {"seconds": seconds, "GPBoost's seconds": peer_seconds, "times as fast": peer_seconds / seconds}


def _bcef():
    frame = table("large/bcef").query("split == 'train'")
    x = frame[["x", "y"]].to_numpy()
    x = x - x.mean(0)
    y = frame["canopy_height"].to_numpy()
    seconds, values = _timed_spatial_fit(x, y)
    peer_seconds, peer = _timed_gpboost_fit(x, y)
    return _beside(seconds, peer_seconds) | {"nats below GPBoost's": _nats_below(peer, values, x, y)}


def optimum():
    show("BCEF", **_bcef())


def _gpboost_until(limit, x, y):
    """The seconds of its fit from its own start, and whether it was stopped at the `limit`."""
    context = multiprocessing.get_context("spawn")
    began = context.Event()
    process = context.Process(target=_timed_gpboost_fit, args=(x, y, None, began.set))
    process.start()
    if not began.wait(60):
        sys.exit("GPBoost did not start.")
    seconds = timed(lambda: process.join(limit))[0]
    stopped = process.is_alive()
    process.kill()
    return seconds, stopped


def modis():
    """GPBoost's own fit takes minutes, so it is stopped at six times ours. Its optimum is reached from our values."""
    x, y = dataset("modis")[:2]
    x = x - x.mean(0)
    _timed_spatial_fit(x[:25_000], y[:25_000])  # Compiling is off the clock.
    seconds, values = _timed_spatial_fit(x, y)
    peer_seconds, stopped = _gpboost_until(6 * seconds, x, y)
    below = _nats_below(_timed_gpboost_fit(x, y, values)[1], values, x, y)
    figures = _beside(seconds, peer_seconds) | {"nats below GPBoost's": below}
    show("MODIS", **figures, **{"GPBoost was stopped": "yes" if stopped else "no"})


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TorchGPWarning)
    run_parts({"rows": rows, "optimum": optimum, "modis": modis}, sys.argv[1:])
