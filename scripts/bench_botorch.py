"""Bayesian optimisation with torchgp's default model and with BoTorch's `SingleTaskGP`, each fitted at every step.

    python scripts/bench_botorch.py [branin] [hartmann]

Both get the same Sobol starts, `LogExpectedImprovement` and `optimize_acqf`. The libraries take turns, seed by seed.
"""

import functools
import sys
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from harness import run_parts, show, timed

import torchgp as tg
from torchgp.botorch import Model

EVALUATIONS, SEEDS = 50, 10


def ours(x, y):
    return Model(tg.GP().fit(x, y))


def theirs(x, y):
    model = SingleTaskGP(x, y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def optimise(function, fit, seed):
    """At each step: the regret, and the seconds so far in fitting and in choosing. A failed fit raises."""
    torch.manual_seed(seed)
    (low, high), seconds = function.bounds.double(), np.zeros(2)
    x = torch.quasirandom.SobolEngine(function.dim, True, seed).draw(2 * function.dim + 1, dtype=torch.float64)
    cube = torch.stack([0 * low, 0 * low + 1])
    trace = []
    while True:
        y = -function(low + (high - low) * x)
        trace.append([-y.max().item() - function.optimal_value, *seconds])
        if len(y) == EVALUATIONS:
            return trace
        fitting, model = timed(functools.partial(fit, x, y))
        acquisition = LogExpectedImprovement(model, y.max())
        choosing, (candidate, _) = timed(functools.partial(optimize_acqf, acquisition, cube, 1, 10, 512))
        x, seconds = torch.cat([x, candidate]), seconds + np.array([fitting, choosing])


def compare(function):
    fits = {"torchgp": ours, "SingleTaskGP": theirs}
    runs = np.array([[optimise(function, fit, seed) for fit in fits.values()] for seed in range(SEEDS)])
    goal = np.median(runs[:, 1, -1, 0])
    for name, (regrets, fitting, choosing) in zip(fits, runs.transpose(1, 3, 2, 0), strict=True):
        medians = np.median([regrets, fitting + choosing, fitting, choosing], -1)
        figures = dict(zip(("regret", "seconds", "of them fitting", "choosing"), medians[:, -1], strict=True))
        figures["seconds to the peer's regret"] = medians[1, medians[0] <= goal].min(initial=np.inf)
        show(f"{type(function).__name__}, {name}", **figures, **{"worst regret": regrets[-1].max()})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts({"branin": lambda: compare(Branin()), "hartmann": lambda: compare(Hartmann(6))}, sys.argv[1:])
