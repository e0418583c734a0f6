"""GPyTorch's four models for large data, at the settings of its tutorials, each trained until its loss stops falling.

All are in float32, with a Matern 5/2 kernel and a lengthscale for each column.
"""

import math
import time
import warnings

import gpytorch
import torch
from gpytorch import variational
from harness import scores
from peer_gpytorch import Exact, kernel

INDUCING_POINTS, NEIGHBOURS = 500, 256
LEAST_GAIN = 1e-3


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, nearest):
        if nearest:
            values = variational.MeanFieldVariationalDistribution(len(x))
            strategy = variational.NNVariationalStrategy(self, x, values, k=NEIGHBOURS, training_batch_size=256)
        else:
            values = variational.CholeskyVariationalDistribution(INDUCING_POINTS)
            strategy = variational.VariationalStrategy(self, x[:INDUCING_POINTS].clone(), values)
        super().__init__(strategy)
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel(x.shape[1], 2.5)
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    forward = Exact.forward

    def __call__(self, x):
        return self.variational_strategy(x)


def _whole(x, y, inducing_points):
    model = Exact(x, y, 2.5, inducing_points)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return model, 0.1, lambda: (-likelihood(model(x), y) for _ in range(2))


def exact(x, y):
    """By its own conjugate gradients, as it chooses above 800 rows."""
    return _whole(x, y, 0)


def sgpr(x, y):
    return _whole(x, y, INDUCING_POINTS)


def svgp(x, y):
    model = Variational(x, nearest=False)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    return model, 0.01, lambda: (-bound(model(x[rows]), y[rows]) for rows in torch.randperm(len(x)).split(1024))


def vnngp(x, y):
    model = Variational(x, nearest=True)
    bound, strategy = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x)), model.variational_strategy
    batches = range(strategy._total_training_batches)
    return model, 0.01, lambda: (-bound(model(None), y[strategy.current_training_indices]) for _ in batches)


@torch.no_grad()
def _predict(model, x_test):
    model.eval()
    rows = 256 if isinstance(model, Variational) else len(x_test)
    with gpytorch.settings.fast_pred_var():
        parts = [(law.mean, law.variance) for some in x_test.split(rows) for law in [model.likelihood(model(some))]]
    model.train()
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _passes(model, rate, losses):
    """Yields after each pass over the data, or each two steps on all of it.

    GPyTorch has no stopping rule. After five passes that gain less than `LEAST_GAIN` per row, the rate falls to a
    tenth; after five more such, training ends.
    """
    optimiser = torch.optim.Adam(model.parameters())
    for share in 1, 0.1:
        optimiser.param_groups[0]["lr"], best, idle = share * rate, math.inf, 0
        while idle < 5:
            seen = []
            for loss in losses():
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                seen.append(loss.item())
            mean = sum(seen) / len(seen)
            best, idle = (mean, 0) if mean < best - LEAST_GAIN else (best, idle + 1)
            yield


def curve(make, x, y, x_test, y_test, most_seconds=math.inf):
    """Scores at growing times. Each time counts the training so far and that one prediction."""
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    began, points = time.perf_counter(), []
    x, y, x_test = (torch.tensor(part, dtype=torch.float32) for part in (x, y, x_test))
    model, rate, losses = make(x, y)

    def score():
        nonlocal began
        paused, prediction = time.perf_counter(), _predict(model, x_test)
        points.append({"seconds": time.perf_counter() - began, **scores(y_test, *prediction)})
        began += time.perf_counter() - paused

    for _ in _passes(model, rate, losses):
        if (spent := time.perf_counter() - began) > most_seconds:
            break
        if not points or spent > 1.3 * points[-1]["seconds"]:
            score()
    score()
    return points
