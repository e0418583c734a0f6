"""GPyTorch's side of the race: its four models for large data, at the settings of its tutorials.

All have a Matern 5/2 kernel and a lengthscale for each column. It trains in logarithms, and without KeOps, its optional
compiler of kernel products. Its log densities are those of `fast_pred_var`, and can be far worse than the exact ones.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import gpytorch
import torch
from gpytorch import variational
from harness import timed
from peer_gpytorch import Exact, gaussian_noise, kernel
from race_course import TRAINING_SECONDS, point
from torch.optim import Adam

EXACT, SGPR, SVGP, VNNGP = "GPyTorch, exact", "GPyTorch, SGPR", "GPyTorch, SVGP", "GPyTorch, VNNGP"
INDUCING_POINTS = 500
# VNNGP's tutorial has 256 for both, with which training is far from its end within the time.
TRAINING_NEIGHBOURS, PREDICTING_NEIGHBOURS = 32, 256
LEAST_GAIN = 1e-3
FIRST_DEVIATION = 0.01  # VNNGP's default.
# That of its tutorial for large data; at the default of 15, float32 training diverges.
PRECONDITIONER_RANK = 100


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, neighbours=0):
        if neighbours:
            values = variational.MeanFieldVariationalDistribution(len(x))
            strategy = variational.NNVariationalStrategy(self, x, values, k=neighbours, training_batch_size=256)
        else:
            values = variational.NaturalVariationalDistribution(INDUCING_POINTS)
            strategy = variational.VariationalStrategy(self, x[:INDUCING_POINTS].clone(), values)
        super().__init__(strategy)
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel(x.shape[1], 2.5)
        self.likelihood = gaussian_noise()

    forward = Exact.forward

    def __call__(self, x):
        return self.variational_strategy(x)


class Trainee(NamedTuple):
    """`losses()` yields the losses of one pass, each with its number of rows."""

    model: gpytorch.models.GP
    optimisers: list
    losses: Callable


def _whole(x, y, inducing_points=0):
    """Above 800 rows it chooses conjugate gradients. A pass is two steps."""
    model = Exact(x, y, 2.5, inducing_points)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def losses():
        for _ in range(2):
            yield -likelihood(model(x), y), len(x)

    return Trainee(model, [Adam(model.parameters(), 0.1)], losses)


def _svgp(x, y):
    """With natural gradients, which its tutorial advises as much quicker than Adam."""
    model = Variational(x)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    optimisers = [gpytorch.optim.NGD(model.variational_parameters(), len(x), 0.1), Adam(model.hyperparameters(), 0.01)]

    def losses():
        for rows in torch.randperm(len(x)).tensor_split(math.ceil(len(x) / 1024)):
            yield -bound(model(x[rows]), y[rows]), len(rows)

    return Trainee(model, optimisers, losses)


def _vnngp(x, y):
    model = Variational(x, TRAINING_NEIGHBOURS)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    strategy = model.variational_strategy
    # Each value gets one gradient a pass. From GPyTorch's start of 0, the noise can grow to explain everything first.
    strategy._variational_distribution.initialize(variational_mean=y, _variational_stddev=FIRST_DEVIATION)
    strategy.variational_params_initialized.fill_(1)

    def losses():
        for _ in range(strategy._total_training_batches):
            law = model(None)
            rows = strategy.current_training_indices
            yield -bound(law, y[rows]), len(rows)

    return Trainee(model, [Adam(model.parameters(), 0.01)], losses)


def _one_pass(trainee):
    total = count = 0
    with gpytorch.settings.max_preconditioner_size(PRECONDITIONER_RANK):
        for loss, rows in trainee.losses():
            loss.backward()
            for optimiser in trainee.optimisers:
                optimiser.step()
                optimiser.zero_grad()
            total += rows * loss.item()
            count += rows
    return total / count


def _passes(trainee):
    """Yields each pass's seconds. GPyTorch has no stopping rule.

    After five passes that gain less than `LEAST_GAIN` a row, the rate falls to a tenth. After five more, training ends.
    """
    for _ in range(2):
        best = math.inf
        idle = 0
        while idle < 5:
            seconds, loss = timed(lambda: _one_pass(trainee))
            yield seconds
            idle += 1
            if loss < best - LEAST_GAIN:
                best = loss
                idle = 0
        for optimiser in trainee.optimisers:
            for group in optimiser.param_groups:
                group["lr"] /= 10


def _tensors(data, dtype):
    return torch.tensor(data.x, dtype=dtype), torch.tensor(data.y, dtype=dtype)


@torch.no_grad()
def _predict(model, data, dtype):
    x_test = torch.tensor(data.x_test, dtype=dtype)
    trained_in = model.likelihood.noise.dtype
    model.to(dtype).eval()
    rows = 256 if isinstance(model, Variational) else len(x_test)
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.max_preconditioner_size(PRECONDITIONER_RANK):
        laws = [model.likelihood(model(some)) for some in x_test.split(rows)]
        prediction = torch.cat([law.mean for law in laws]), torch.cat([law.variance for law in laws])
    model.to(trained_in).train()
    return prediction


def _scored_training(label, setting, make, data, predicting=torch.float32):
    """Trains in float32, its default, and scores at growing times. Each counts the training so far and one prediction.

    Returns the model, the seconds of its training, and whether that converged.
    """
    torch.manual_seed(0)
    training, trainee = timed(lambda: make(*_tensors(data, torch.float32)))
    predict = functools.partial(_predict, trainee.model, data, predicting)
    due = 0
    for seconds in _passes(trainee):
        training += seconds
        if training >= due:
            yield point(label, setting, data, predict, training, converged=False)
            due = min(1.25 * training, TRAINING_SECONDS)
        if training >= TRAINING_SECONDS:
            return trainee.model, training, False
    yield point(label, setting, data, predict, training)
    return trainee.model, training, True


def sgpr(data):
    """Its float32 predictions are erratic."""
    make = functools.partial(_whole, inducing_points=INDUCING_POINTS)
    yield from _scored_training(SGPR, f"{INDUCING_POINTS} points", make, data, torch.float64)


def svgp(data):
    yield from _scored_training(SVGP, f"{INDUCING_POINTS} points", _svgp, data)


def vnngp(data):
    model, *training = yield from _scored_training(VNNGP, f"{TRAINING_NEIGHBOURS} neighbours", _vnngp, data)
    model.variational_strategy.k = model.variational_strategy.nn_util.k = PREDICTING_NEIGHBOURS
    setting = f"{TRAINING_NEIGHBOURS} and {PREDICTING_NEIGHBOURS} neighbours"
    yield point(VNNGP, setting, data, lambda: _predict(model, data, torch.float32), *training)


def _predict_with_values_of(trained, data, dtype, inducing_points=0):
    model = Exact(*_tensors(data, dtype), 2.5, inducing_points)
    covariance = model.covar_module.base_kernel if inducing_points else model.covar_module
    covariance.load_state_dict(trained.covar_module.state_dict())
    model.mean_module.load_state_dict(trained.mean_module.state_dict())
    model.likelihood.load_state_dict(trained.likelihood.state_dict())
    return _predict(model, data, dtype)


def exact(data):
    """Trains on a subset, and then conditions on more rows, or on all through inducing points that stay put.

    Training can diverge in float32. Conditioning is as accurate in it and twice as quick; 20,000 rows take 9 GB.
    """
    torch.manual_seed(0)
    for trained, counts, points in (1000, (1000, 4000, 10_000), 2000), (2000, (10_000, 20_000), 4000):
        trainee = _whole(*_tensors(data.first(trained), torch.float64))
        training = sum(_passes(trainee))
        (points,) = data.sizes(points)
        predict = functools.partial(_predict_with_values_of, trainee.model, data, torch.float64, points)
        yield point(SGPR, f"{points:,} points, trained exactly on {trained:,} rows", data, predict, training)
        for rows in data.sizes(*counts):
            predict = functools.partial(_predict_with_values_of, trainee.model, data.first(rows), torch.float32)
            yield point(EXACT, f"{rows:,} rows, trained on {trained:,}", data, predict, training)
