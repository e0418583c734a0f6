"""Why the libraries differ on MODIS: where each training ends, and what the exact posterior scores there.

    python scripts/bench_modis.py [--quick] [trainings]

The model is that of bench_race.py, with 10 neighbours. `--quick` takes every fiftieth row, and records nothing.
"""

import functools
import sys
import warnings

import numpy as np
from harness import dataset, isolated, run_parts, timed

import torchgp as tg
from torchgp.approximations import Vecchia

QUICK = "--quick" in sys.argv
NEIGHBOURS = 10


def model(lengthscale, variance=None, noise_variance=None):
    kernel = tg.kernels.Matern(lengthscale, nu=0.5, variance=variance)
    return tg.GP(kernel, mean=tg.means.Polynomial(degree=1), noise_variance=noise_variance)


def by_torchgp(objective, x, y):
    gp = model(float(x.std(0).mean()))
    gp.fit(x, y, approximation=Vecchia(NEIGHBOURS), training=tg.Training(objective))
    return gp.kernel.lengthscale.item(), gp.kernel.variance.item(), gp.noise_variance.item()


def by_gpboost(x, y):
    from gpboost import GPModel

    peer = GPModel(gp_coords=x, gp_approx="vecchia", cov_function="exponential", num_neighbors=NEIGHBOURS)
    peer.fit(y=y, X=np.c_[np.ones(len(x)), x])
    return tuple(peer.get_cov_pars()[["GP_range", "GP_var", "Error_var"]].iloc[0])


def _judged(train):
    warnings.simplefilter("ignore")
    x, y, x_test, y_test = (part[:: 50 if QUICK else 1].copy() for part in dataset("modis"))
    x, x_test = x - x.mean(0), x_test - x.mean(0)
    seconds, (lengthscale, variance, noise_variance) = timed(lambda: train(x, y))
    gp = model(lengthscale, variance, noise_variance)
    return {
        "seconds": seconds,
        "lengthscale": lengthscale,
        "variance": variance,
        "log likelihood": round(float(gp.condition(x, y, approximation=Vecchia(30)).log_marginal_likelihood)),
        "exact posterior's RMSE": tg.metrics.rmse(y_test, gp.condition(x, y, solver="cg").mean(x_test)),
    }


def trainings():
    isolated("torchgp, minibatches (the default)", _judged, functools.partial(by_torchgp, "auto"))
    isolated('torchgp, `objective="full"`', _judged, functools.partial(by_torchgp, "full"))
    isolated("GPBoost", _judged, by_gpboost)


if __name__ == "__main__":
    run_parts({"trainings": trainings}, [word for word in sys.argv[1:] if word != "--quick"], record=not QUICK)
