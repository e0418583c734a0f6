"""GPyTorch's four models for large data, at the settings of its tutorials, each trained until its loss stops falling.

All have a Matern 5/2 kernel and a lengthscale for each column. Each function that makes one returns
the model, its optimisers, and a function that yields the losses of one pass, each with its number of rows.

GPyTorch trains in logarithms, and without KeOps, its optional compiler of kernel products. Its exact model takes 10 GB
for 10,000 rows in float64. Its log densities are those of `fast_pred_var`, and can be far worse than the exact ones.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import gpytorch
import torch
from gpytorch import variational
from harness import scores, timed
from peer_gpytorch import Exact, gaussian_noise, kernel
from torch.optim import Adam

from torchgp.storage.atomic import replacing

INDUCING_POINTS, NEIGHBOURS, FIRST_NEIGHBOURS = 500, 256, 32
LEAST_GAIN = 1e-3
SHARES = 1, 0.1  # Of the first learning rate, in turn.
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


def _whole(x, y, inducing_points):
    model = Exact(x, y, 2.5, inducing_points)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return model, [Adam(model.parameters(), 0.1)], lambda: ((-likelihood(model(x), y), len(x)) for _ in range(2))


def exact(x, y):
    """By its own conjugate gradients, as it chooses above 800 rows."""
    return _whole(x, y, 0)


def sgpr(x, y):
    return _whole(x, y, INDUCING_POINTS)


def svgp(x, y):
    """With natural gradients, which its tutorial advises as much quicker than Adam."""
    model = Variational(x)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    optimisers = [gpytorch.optim.NGD(model.variational_parameters(), len(x), 0.1), Adam(model.hyperparameters(), 0.01)]

    def losses():
        for rows in torch.randperm(len(x)).tensor_split(math.ceil(len(x) / 1024)):
            yield -bound(model(x[rows]), y[rows]), len(rows)

    return model, optimisers, losses


def vnngp(x, y, neighbours=NEIGHBOURS):
    model = Variational(x, neighbours)
    bound, strategy = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x)), model.variational_strategy
    # Each value gets one gradient a pass. From GPyTorch's start of 0, the noise can grow to explain everything first.
    strategy._variational_distribution.initialize(variational_mean=y, _variational_stddev=FIRST_DEVIATION)
    strategy.variational_params_initialized.fill_(1)

    def losses():
        for _ in range(strategy._total_training_batches):
            law, rows = model(None), strategy.current_training_indices
            yield -bound(law, y[rows]), len(rows)

    return model, [Adam(model.parameters(), 0.01)], losses


@dataclass(frozen=True)
class Method:
    """float32 is GPyTorch's default precision.

    A method goes on from where `after` converged, at its last rate, since the first rate would undo that fit.
    """

    name: str
    make: Callable
    training: torch.dtype = torch.float32
    predicting: torch.dtype = torch.float32
    after: "Method | None" = None


EXACT = Method("exact", exact, torch.float64, torch.float64)
EXACT_IN_FLOAT32 = Method("exact-float32", exact)  # It is quicker, but can diverge.
SGPR = Method("sgpr", sgpr, predicting=torch.float64)  # Its float32 predictions are erratic.
SVGP = Method("svgp", svgp)
# Early passes gain as much with few neighbours, at a small share of the cost.
VNNGP = Method("vnngp", vnngp, after=Method("few", functools.partial(vnngp, neighbours=FIRST_NEIGHBOURS)))


@torch.no_grad()
def _predict(method, model, x_test):
    x_test = x_test.to(method.predicting)
    model.to(method.predicting).eval()
    rows = 256 if isinstance(model, Variational) else len(x_test)
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.max_preconditioner_size(PRECONDITIONER_RANK):
        parts = [(law.mean, law.variance) for some in x_test.split(rows) for law in [model.likelihood(model(some))]]
    model.to(method.training).train()
    return [torch.cat(each) for each in zip(*parts, strict=True)]


@dataclass
class Progress:
    """GPyTorch has no stopping rule. After five passes that gain less than `LEAST_GAIN` per row, the rate falls to a
    tenth; after five more such, training ends. A pass is over the data, or is two steps on all of it."""

    shares: tuple[float, ...] = SHARES
    best: float = math.inf
    idle: int = 0
    passes: int = 0
    seconds: float = 0.0
    points: list[dict] = field(default_factory=list)

    def note(self, loss, seconds):
        self.passes, self.seconds = self.passes + 1, self.seconds + seconds
        self.best, self.idle = (loss, 0) if loss < self.best - LEAST_GAIN else (self.best, self.idle + 1)
        if self.idle == 5:
            self.shares, self.best, self.idle = self.shares[1:], math.inf, 0


def _one_pass(optimisers, share, losses):
    for group in (group for optimiser in optimisers for group in optimiser.param_groups):
        group["lr"] = share * group.setdefault("first rate", group["lr"])
    total = count = 0
    with gpytorch.settings.max_preconditioner_size(PRECONDITIONER_RANK):
        for loss, rows in losses():
            loss.backward()
            for optimiser in optimisers:
                optimiser.step()
                optimiser.zero_grad()
            total, count = total + rows * loss.item(), count + rows
    return total / count


def _keep(path, *state):
    with replacing(path) as partial:
        torch.save(state, partial)


def _restore(parts, states):
    for part, state in zip(parts, states, strict=True):
        part.load_state_dict(state)


def _train(method, x, y, x_test, y_test, most_seconds, kept, scored=True):
    torch.manual_seed(0)
    seconds, (model, optimisers, losses) = timed(lambda: method.make(x, y))
    parts, progress = [model, *optimisers], Progress(seconds=seconds)
    if method.after:
        kept_before = kept and kept.with_stem(f"{kept.stem}-{method.after.name}")
        start, before = _train(method.after, x, y, x_test, y_test, most_seconds, kept_before)
        _restore(parts, [part.state_dict() for part in start])
        progress = Progress(SHARES[-1:], passes=before.passes, seconds=before.seconds + seconds, points=before.points)
    if kept and kept.exists():
        states, random, facts = torch.load(kept)
        _restore(parts, states)
        torch.set_rng_state(random)
        progress = Progress(**facts)
    while progress.shares and progress.seconds < most_seconds:
        seconds, loss = timed(lambda: _one_pass(optimisers, progress.shares[0], losses))
        progress.note(loss, seconds)
        is_due = not progress.points or progress.seconds > 1.2 * progress.points[-1]["training"]
        if (scored and is_due) or not progress.shares or progress.seconds >= most_seconds:
            seconds, prediction = timed(lambda: _predict(method, model, x_test))
            point = {"seconds": progress.seconds + seconds, **scores(y_test, *prediction), "loss": loss}
            point |= {"training": progress.seconds, "passes": progress.passes, "converged": not progress.shares}
            progress.points.append(point)
            print(point, flush=True)
        if kept:
            _keep(kept, [part.state_dict() for part in parts], torch.get_rng_state(), asdict(progress))
    return parts, progress


def curve(method, x, y, x_test, y_test, most_seconds=math.inf, kept=None, scored=True):
    """Scores at growing times. Each time counts the training so far and that one prediction.

    Unless it is `scored` on the way, there is only the last score.

    The run is saved in `kept` after each pass, off the clock, and goes on from there if it is started again.
    """
    warnings.simplefilter("ignore")
    x, y, x_test = (torch.tensor(part, dtype=method.training) for part in (x, y, x_test))
    return _train(method, x, y, x_test, y_test, most_seconds, kept, scored)[1].points
