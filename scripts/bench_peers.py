"""torchgp beside GPyTorch, scikit-learn, GPBoost and CatBoost: the same data and threads, each in its own process.

    python scripts/bench_peers.py [--quick] [step] [product] [energy] [one-row] [spatial] [sarcos] [kin40k] [elevators]
                                  [tables]

Data is read from $TORCHGP_DATA. `--quick` takes smaller sizes, and only elevators from start to end.
"""

import functools
import sys
import warnings

import numpy as np
import peer_gpytorch
import torch
from bench_auto import tables
from bench_modis import by_gpboost, by_torchgp
from harness import dataset, isolated, run_parts, scores, show, standardised, timed
from sklearn.gaussian_process import GaussianProcessRegressor, kernels as sklearn_kernels

import torchgp as tg
from torchgp import kernels as K
from torchgp.approximations import Vecchia
from torchgp.runtime.memory import peak_memory

QUICK = "--quick" in sys.argv
PEER_SECONDS, TRIAL_SECONDS = (15, 5) if QUICK else (600, 20)
SETTINGS = {
    "quick CG": {"solver": tg.solvers.CG(tolerance=1e-2, rank=800, neighbours=400), "training": tg.Training(steps=60)},
    "Vecchia": {"approximation": Vecchia(prediction_neighbours=400), "training": tg.Training(steps=60)},
    "default": {},
}


def _regressor(columns, lengthscale, **options):
    kernel = sklearn_kernels.ConstantKernel() * sklearn_kernels.Matern(np.full(columns, lengthscale), nu=2.5)
    return GaussianProcessRegressor(kernel + sklearn_kernels.WhiteKernel(0.1), **options)


def _model(columns, nu=2.5):
    kind = K.SquaredExponential if nu is None else functools.partial(K.Matern, nu=nu)
    return tg.GP(kind([columns**0.5] * columns, variance=1.0), mean=0.0, noise_variance=0.1)


def _step(x, y, library, nu=2.5):
    baseline = peak_memory()
    if library == "torchgp":
        gp = _model(x.shape[1], nu)
        seconds, likelihood = timed(lambda: (value := gp.log_marginal_likelihood(x, y)).backward() or value.item(), 3)
    else:
        peer = _regressor(x.shape[1], x.shape[1] ** 0.5, optimizer=None).fit(x, y)
        seconds, (likelihood, _) = timed(lambda: peer.log_marginal_likelihood(peer.kernel_.theta, eval_gradient=True))
    above = (peak_memory() - baseline) / 1e9
    return {"seconds": seconds, "nats a row": float(likelihood) / len(x), "GB above the imports": above}


def step():
    """One exact likelihood and gradient on SARCOS: float64, 21 lengthscales, Matern 5/2 unless it says otherwise."""
    for rows in (2000,) if QUICK else (4000, 8000):
        x, y, _, _ = standardised("sarcos", rows)
        ours = isolated(f"Step, {rows:,} rows, torchgp", _step, x, y, "torchgp")
        peer = isolated(f"Step, {rows:,} rows, GPyTorch Cholesky", peer_gpytorch.step, x, y, "cholesky")
        isolated(f"Step, {rows:,} rows, GPyTorch CG (an estimate)", peer_gpytorch.step, x, y, "cg")
        if rows <= 4000:  # Its gradient holds 23 full matrices several times over.
            isolated(f"Step, {rows:,} rows, scikit-learn", _step, x, y, "scikit-learn")
        show(
            "  GPyTorch Cholesky / torchgp",
            **{key: peer[key] / ours[key] for key in ("seconds", "GB above the imports")},
        )
        if rows <= 4000:
            ours = isolated("  squared exponential, torchgp", _step, x, y, "torchgp", None)
            peer = isolated("  squared exponential, GPyTorch Cholesky", peer_gpytorch.step, x, y, "cholesky", None)
            show("  GPyTorch Cholesky / torchgp", seconds=peer["seconds"] / ours["seconds"])


@torch.no_grad()
def _product(x, nu):
    lengthscale, vectors = x.shape[1] ** 0.5, torch.tensor(x[:, :16]).float()
    kernel = K.SquaredExponential(lengthscale) if nu is None else K.Matern(lengthscale, nu=nu)
    seconds, result = timed(lambda: kernel(x).float() @ vectors, 5)
    return {"seconds": seconds, "norm": result.double().norm().item()}


def product():
    """The kernel matrix times 16 columns, in float32, on SARCOS."""
    x, ours = standardised("sarcos", 8000 if QUICK else 20_000)[0], []
    for name, nu in {"squared exponential": None, "Matern 5/2": 2.5}.items():
        ours.append(isolated(f"Product, {len(x):,} rows, {name}, torchgp", _product, x, nu)["seconds"])
        peer = isolated(f"Product, {len(x):,} rows, {name}, GPyTorch", peer_gpytorch.product, x, nu)
        show("  GPyTorch / torchgp", seconds=peer["seconds"] / ours[-1])
    show("  Matern / squared exponential", seconds=ours[1] / ours[0])


def _energy(library):
    warnings.simplefilter("ignore")
    x, y, x_test, y_test = standardised("energy")
    if library == "torchgp":
        seconds, posterior = timed(lambda: tg.GP().fit(x, y))
        likelihood, prediction = posterior.log_marginal_likelihood.item(), posterior.predict(x_test)
        mean, std = prediction.mean, prediction.observed_std
    else:
        seconds, peer = timed(lambda: _regressor(x.shape[1], 1.0).fit(x, y))
        likelihood, (mean, std) = float(peer.log_marginal_likelihood_value_), peer.predict(x_test, return_std=True)
    return {"seconds": seconds, "nats a row": f"{likelihood / len(x):.5f}", **scores(y_test, mean, std**2)}


def energy():
    """The default fit on 692 rows."""
    ours, peer = (isolated(f"Energy, {library}", _energy, library) for library in ("torchgp", "scikit-learn"))
    show("  scikit-learn / torchgp", seconds=peer["seconds"] / ours["seconds"])


def _one_row(library):
    x, y, x_test, _ = standardised("sarcos", 2000)
    if library == "torchgp":
        posterior = _model(21).condition(x, y)
        calls = {"mean": posterior.mean, "with variance": posterior.predict}
    else:
        peer = _regressor(21, 21**0.5, optimizer=None).fit(x, y)
        calls = {"mean": peer.predict, "with variance": functools.partial(peer.predict, return_std=True)}

    def median(call):
        return float(np.median([timed(functools.partial(call, row[None]))[0] for row in x_test[:200]]))

    return {f"{name}, ms": 1e3 * min(median(call) for _ in range(8)) for name, call in calls.items()}


def one_row():
    """The median time to predict one row from 2,000, in the best of eight rounds. It is noisy, so they take turns."""
    for library in ("torchgp", "scikit-learn") * (1 if QUICK else 3):
        isolated(f"One row, {library}", _one_row, library)


def _spatial(method):
    x, y, x_test, y_test = dataset("modis")
    every = 20 if QUICK else 1
    seconds, prediction = timed(lambda: method(x[::every], y[::every], x_test[::every]))
    return {"seconds": seconds, **scores(y_test[::every], *prediction)}


def spatial():
    """Vecchia's approximation on MODIS."""
    for library, method in {"torchgp": by_torchgp, "GPBoost": by_gpboost}.items():
        isolated(f"MODIS, {library}", _spatial, method)


def _end_to_end(name, setting):
    x, y, x_test, y_test = dataset(name)
    options, variance = SETTINGS[setting], "fast" if setting == "quick CG" else "exact"
    seconds, prediction = timed(lambda: tg.GP().fit(x, y, **options).predict(x_test, variance=variance))
    # Scored in the units that the peer works in.
    truth, mean = ((values - y.mean()) / y.std() for values in (y_test, prediction.mean.numpy()))
    return {"seconds": seconds, **scores(truth, mean, prediction.observed_variance / y.var())}


def end_to_end(name):
    """From raw data to predictions. GPyTorch's settings get a short trial each, and the best then gets ten minutes."""
    for setting in ("quick CG",) if QUICK else SETTINGS:
        isolated(f"{name}, torchgp {setting}", _end_to_end, name, setting)
    data, run = standardised(name), peer_gpytorch.end_to_end
    trials = {
        setting: isolated(f"{name}, GPyTorch {setting}, trial", run, data, setting, TRIAL_SECONDS)["log density"]
        for setting in ("exact", "sgpr", "svgp")
    }
    best = max(trials, key=trials.get)
    isolated(f"{name}, GPyTorch {best}", run, data, best, PEER_SECONDS)


if __name__ == "__main__":
    parts = {"step": step, "product": product, "energy": energy, "one-row": one_row, "spatial": spatial}
    for name in ("elevators",) if QUICK else ("sarcos", "kin40k", "elevators"):
        parts[name] = functools.partial(end_to_end, name)
    parts |= {} if QUICK else {"tables": tables}
    run_parts(parts, [argument for argument in sys.argv[1:] if argument != "--quick"], record=not QUICK)
