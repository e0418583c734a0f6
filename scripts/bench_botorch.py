"""Bayesian optimisation of Branin's function by BoTorch, with torchgp's default model and with `SingleTaskGP`.

python scripts/bench_botorch.py [branin]
"""

import sys
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from harness import run_parts, show, timed

import torchgp as tg
from torchgp.botorch import Model

BRANIN = Branin(negate=True).double()
FIRST_ROWS = 6
ROUNDS = 24
SEEDS = 4


def torchgp_model(x, y):
    return Model(tg.GP().fit(x, y))


def single_task_model(x, y):
    model = SingleTaskGP(x, y[:, None], input_transform=Normalize(2, bounds=BRANIN.bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def regret(fit, seed, rounds=ROUNDS):
    """How far the best value is from the optimum at the end. Each round fits a new model."""
    torch.manual_seed(seed)
    x = draw_sobol_samples(BRANIN.bounds, FIRST_ROWS, 1, seed=seed)[:, 0]
    for _ in range(rounds):
        y = BRANIN(x)
        acquisition = LogExpectedImprovement(fit(x, y), best_f=y.max())
        x = torch.cat([x, optimize_acqf(acquisition, BRANIN.bounds, q=1, num_restarts=10, raw_samples=256)[0]])
    return BRANIN.optimal_value - BRANIN(x).max().item()


def branin():
    for label, fit in {"torchgp": torchgp_model, "SingleTaskGP": single_task_model}.items():
        regret(fit, 0, rounds=1)  # Imports are off the clock.
        seconds, regrets = timed(lambda fit=fit: [regret(fit, seed) for seed in range(SEEDS)])
        figures = {"median regret": np.median(regrets), "largest regret": max(regrets)}
        show(label, **{"seconds a search": seconds / SEEDS}, **figures)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts({"branin": branin}, sys.argv[1:])
