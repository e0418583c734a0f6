"""Every posterior quantity x solver x structure x offset of the inputs x autograd, against 100-digit arithmetic.

A cell that `refused` names must raise a `TorchGPError`. Every other must agree to its solver's tolerance.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.posterior import precise
from torchgp import kernels as K
from torchgp.approximations import Inducing, Vecchia

LINES, LINE = 8, 7
ROWS, NOISE, LENGTHSCALE, RADIUS = LINES * LINE, 0.05, 1.5, 2.25
YEARS, UNIX = 2000.0, 1.7e9

# Each kernel, and its terms for the reference.
_matern, _wendland = precise.matern(LENGTHSCALE), precise.wendland(RADIUS)
STRUCTURES = {
    "plain": (K.Matern(LENGTHSCALE), [_matern]),
    "plain+linear": (
        K.Matern(LENGTHSCALE) + K.Linear(1.0) + K.Constant(1.0),
        [_matern, precise.linear, precise.constant],
    ),
    "linear": (K.Linear(1.0) + K.Constant(1.0), [precise.linear, precise.constant]),
    "compact": (K.PiecewisePolynomial(RADIUS), [_wendland]),
    "compact+linear": (K.PiecewisePolynomial(RADIUS) + K.Linear(1.0), [_wendland, precise.linear]),
    "grid": (
        K.Matern(LENGTHSCALE, columns=0) * K.Matern(RADIUS, columns=1),
        [precise.product(precise.matern(LENGTHSCALE, slice(0, 1)), precise.matern(RADIUS, slice(1, 2)))],
    ),
    "series+linear": (
        K.Matern(LENGTHSCALE, columns=0) + K.Matern(RADIUS, columns=0) + K.Linear(1.0),
        [precise.matern(LENGTHSCALE, slice(0, 1)), precise.matern(RADIUS, slice(0, 1)), precise.linear],
    ),
}
SOLVERS = {
    "float64": {"solver": tg.solvers.Cholesky(precision="float64")},
    "mixed": {"solver": tg.solvers.Cholesky(precision="mixed")},
    "cg": {"solver": "cg"},
    # On so few rows the default preconditioner is all but exact. With this one the stopping rules decide the answer.
    "weak-cg": {"solver": tg.solvers.CG(rank=8, neighbours=4)},
    "sparse-cholesky": {"solver": "sparse-cholesky"},
    "low-rank": {"solver": "low-rank"},
    "kronecker": {"solver": "kronecker"},
    "state-space": {"solver": "state-space"},
    "inducing": {"approximation": Inducing(points=ROWS)},
    "vecchia": {"approximation": Vecchia(neighbours=ROWS)},
}
SAMPLES = ["sample", "sample_functions"]
WITH_X = ["mean", "predict", "covariance", "gradient", "terms", "weight_function", "update", *SAMPLES]
WITHOUT_X = ["leave_one_out", "degrees_of_freedom", "log_marginal_likelihood"]


def refused(quantity, solver, structure, offset):
    """The cells that raise."""
    needs = {"sparse-cholesky": ["compact", "compact+linear"], "low-rank": ["linear"], "kronecker": ["grid"]}
    needs["state-space"] = ["series+linear", "linear"]
    if solver in needs:
        return structure not in needs[solver]
    if solver in ("inducing", "vecchia"):
        # They factorise blocks of the whole kernel, where a linear term of 6e18 leaves no digit for the rest.
        return quantity in ("terms", "gradient", "weight_function") or ("linear" in structure and offset == UNIX)
    return False


class Tolerance(NamedTuple):
    """Shares of a mean's largest entry, of each variance, of the likelihood, and of the largest weight."""

    mean: float
    variance: float
    likelihood: float
    weights: float


def tolerance(solver, structure, offset):
    """What docs/reference-solvers.md promises, on these data.

    A relative change of e in the matrix or the right-hand side moves an answer by up to e times the ratio of signal to
    noise, which is 20 here; `gain` allows for a few neighbours doing so at once.
    """
    gain = 100
    # A stable method is exact for inputs within a unit in the last place. At 1.7e9 that is 2.4e-7, which moves a kernel
    # entry, or what varies in a linear feature, by under 2.4e-7 / LENGTHSCALE; so rounding is 1.6e-5 there.
    rounding = max(1e-8, gain * np.spacing(offset) / LENGTHSCALE)
    if solver in ("inducing", "vecchia"):
        # The inducing points' nugget and the rounding of a block are shares of the prior variance, 8e6 on years.
        prior = 1 + ("linear" in structure) * 2 * (offset + LINES) ** 2
        share = max(rounding, (1e-10 if solver == "inducing" else 1e-14) * prior / NOISE)
        return Tolerance(share, 4 * share, share, 0)  # Variances go down to a fraction of the noise.
    # The weights' right-hand side is k(X, x), whose norm with a linear term is in the hundreds even at the origin.
    if solver == "mixed":
        return Tolerance(max(rounding, gain * 1e-8), 1e-2, max(rounding, gain * 2.0**-23), 100 * gain * 1e-8)
    if solver.endswith("cg"):
        return Tolerance(gain * 1e-6, 5e-3, gain * 1e-6, 100 * gain * 1e-6)
    return Tolerance(rounding, rounding, rounding, rounding)


@functools.cache
def data(on_grid, offset):
    """x, y and new rows: two among the data, one beyond them, and a training row, where a distance has no slope."""
    random = np.random.default_rng(0)
    levels = [np.arange(count) + 0.6 * random.random(count) for count in (LINES, LINE)]
    x = np.array(list(itertools.product(*levels))) + (0 if on_grid else random.uniform(-0.5, 0.5, (ROWS, 2)))
    y = 1 + np.sin(x[:, 0]) * np.cos(x[:, 1]) + 0.3 * x[:, 0] - 0.2 * x[:, 1] + 0.2 * random.normal(size=ROWS)
    new = np.array([[2.3, 4.1], [2.9, 3.7], [8.2, 0.4], x[17]])
    # These fill every bit at 1.7e9, and are the same distances apart at every offset, so the references share work.
    x, new = ((rows + UNIX) - UNIX + offset for rows in (x, new))
    return x, y, new


@functools.cache
def reference(structure, offset):
    return precise.Reference(STRUCTURES[structure][1], *data(structure == "grid", offset)[:2], NOISE)


@functools.cache
def expected(quantity, structure, offset, derivatives=False):
    truth, x = reference(structure, offset), [data(structure == "grid", offset)[2]] * (quantity in WITH_X)
    return (truth.derivatives if derivatives else truth.values)("predict" if quantity == "update" else quantity, *x)


@functools.cache
def _conditioned(solver, structure, offset, updated):
    """The posterior, or the error that refuses it."""
    x, y, _ = data(structure == "grid", offset)
    # The update is one line of the grid, which is whole both before and after.
    first = ROWS - LINE * updated
    gp = tg.GP(STRUCTURES[structure][0], noise_variance=NOISE)
    try:
        posterior = gp.condition(x[:first], y[:first], **SOLVERS[solver])
        return posterior.update(x[first:], y[first:]) if updated else posterior
    except tg.TorchGPError as error:
        return error


def conditioned(*cell):
    if isinstance(found := _conditioned(*cell), Exception):
        raise found
    return found


# A variance from 1,000 draws has a standard error of 4.5%, and one whose root is off by 25% is off by 44% or more.
DRAWS, COVARIANCE_ERROR = 1000, 0.28


@functools.lru_cache(maxsize=1)
def paths(posterior):
    return posterior.sample_functions(DRAWS, seed=0, features=32)


def ask(posterior, quantity, x):
    """The parts of the answer, by the reference's names."""

    def moments(prediction):
        return {"mean": prediction.mean, "variance": prediction.variance}

    def stacked(terms):
        return {name: torch.stack([getattr(term, name) for term in terms]) for name in ("mean", "variance")}

    return {
        "mean": lambda: {"mean": posterior.mean(x)},
        "predict": lambda: moments(posterior.predict(x)),
        "update": lambda: moments(posterior.predict(x)),
        "covariance": lambda: {"covariance": posterior.covariance(x)},
        "sample": lambda: {"draws": posterior.sample(x, DRAWS, seed=0)},
        "sample_functions": lambda: {"draws": paths(posterior)(x)},
        "gradient": lambda: moments(posterior.gradient(x)),
        "terms": lambda: stacked(posterior.terms(x)),
        "weight_function": lambda: {"weights": posterior.weight_function(x)},
        "leave_one_out": lambda: moments(posterior.leave_one_out()),
        "degrees_of_freedom": lambda: {"trace": posterior.degrees_of_freedom()},
        "log_marginal_likelihood": lambda: {"likelihood": posterior.log_marginal_likelihood},
    }[quantity]()


def allowed_error(quantity, part, want, limit):
    """For each entry."""
    size = np.full_like(want, np.abs(want).max())
    if part == "variance":
        return limit.variance * want + 1e-12 * size
    if part == "covariance":
        return limit.variance * np.sqrt(np.outer(want.diagonal(), want.diagonal()))
    if part == "likelihood":  # A sum over the rows, whose terms may cancel.
        return limit.likelihood * max(size, ROWS)
    if part == "weights":
        return limit.weights * size
    # The diagonal of the inverse is known as well as a variance is, and these two are made of it.
    return size * (limit.variance if quantity in ("leave_one_out", "degrees_of_freedom") else limit.mean)


def assert_within(got, want, allowed, what):
    got = got.detach().numpy() if isinstance(got, torch.Tensor) else got
    assert got.shape == np.shape(want), what
    excess = (np.abs(got - want) / allowed).max()
    assert excess <= 1, f"{what}: off by {excess:.3g} times the tolerance\ngot {got}\nwanted {want}"


def pulled_back(values, x):
    """Random weights, and the gradient in x of the weighted sum. What autograd does not follow counts as constant."""
    weights = np.random.default_rng(1).normal(size=values.shape)
    if not values.requires_grad:
        return weights, np.zeros(x.shape)
    total = (values * torch.tensor(weights)).sum()
    return weights, torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0].numpy()


def check_moments(posterior, quantity, x, structure, offset, limit):
    answer = ask(posterior, quantity, x)
    for part, want in expected(quantity, structure, offset).items():
        allowed = allowed_error(quantity, part, want, limit)
        if part == "likelihood":
            allowed += 5 * posterior.log_marginal_likelihood_error
        assert_within(answer[part], want, allowed, part)
        if x.requires_grad:
            weights, got = pulled_back(answer[part], x)
            slope = np.tensordot(weights, expected(quantity, structure, offset, True)[part], weights.ndim)
            # The tolerance of the weighted sum, for each unit of x, which is about the rows' spacing.
            assert_within(got, slope, np.linalg.norm(weights * allowed), f"derivative of {part}")


def check_draws(posterior, quantity, x, structure, offset, limit):
    covariance = expected("covariance", structure, offset)["covariance"]
    mean, std = expected("mean", structure, offset)["mean"], np.sqrt(covariance.diagonal())
    draws = ask(posterior, quantity, x)["draws"]
    errors = draws.detach().numpy() - mean
    assert draws.shape == (DRAWS, len(x))
    assert_within(errors.mean(0), 0 * mean, 5 * std / DRAWS**0.5, "mean of the draws")
    assert_within(errors.T @ errors / DRAWS, covariance, COVARIANCE_ERROR * np.outer(std, std), "their covariance")
    if not x.requires_grad:
        return
    if structure == "linear":  # The covariance of more rows is singular, and then its root has no derivative.
        x, std = x[1:3].detach().requires_grad_(), std[1:3]
        draws = ask(posterior, quantity, x)["draws"]

    def untraced(rows):
        return ask(posterior, quantity, rows.detach())["draws"].numpy()

    assert_within(draws, untraced(x), 5 * limit.variance * std + 5 * limit.mean, "draws under autograd")
    # A power of two moves x exactly. At this size neither truncation nor the rounding at 1.7e9 nears 1% of the slope.
    step, (weights, got) = 2.0**-7, pulled_back(draws, x)
    for signs in np.random.default_rng(2).choice([-1.0, 1.0], (2, *x.shape)):
        ahead, behind = (untraced(x + side * step * torch.tensor(signs)) for side in (1, -1))
        slopes = (ahead - behind) / (2 * step)
        # Only the part that varies between draws sets the scale, lest a steep mean hide a root that is not followed.
        allowed = 0.01 * np.linalg.norm(slopes - slopes.mean(0))
        assert_within((got * signs).sum(), (weights * slopes).sum(), allowed, "derivative of the draws")


CELLS = [
    pytest.param(*cell, quantity, traced, id="{}-{}-{:g}-".format(*cell) + quantity + "-autograd" * traced)
    for cell in itertools.product(SOLVERS, STRUCTURES, (0.0, YEARS, UNIX))
    # Along one column these rows' matrix has eigenvalues below the nugget, so the exact GP is no reference for it.
    if cell[:2] != ("inducing", "series+linear")
    for quantity in WITH_X + WITHOUT_X
    for traced in ((False, True) if quantity in WITH_X else (False,))
]


@pytest.mark.parametrize(("solver", "structure", "offset", "quantity", "traced"), CELLS)
def test_cell(solver, structure, offset, quantity, traced):
    x = torch.tensor(data(structure == "grid", offset)[2], requires_grad=traced)
    if refused(quantity, solver, structure, offset):
        with pytest.raises(tg.TorchGPError):
            ask(conditioned(solver, structure, offset, quantity == "update"), quantity, x)
        return
    posterior = conditioned(solver, structure, offset, quantity == "update")
    check = check_draws if quantity in SAMPLES else check_moments
    check(posterior, quantity, x, structure, offset, tolerance(solver, structure, offset))
