"""Checks of a fitted posterior against its own training rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgp.data.copies import first_copies
from torchgp.errors import ConvergenceError, MemoryLimitError, NumericalError, Option
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.left_out import LeftOut, sample_left_out
from torchgp.kernels.networks import trained_weights
from torchgp.likelihoods.sites import has_sites
from torchgp.model.model import GPModel
from torchgp.operators.functionals import Functionals
from torchgp.outputs.base import GroupPosterior
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Summarises
from torchgp.training.run_warnings import warn_once
from torchgp.training.shared import Outcome

_CHECKED_ROWS = 768
_MOST_OUTPUTS = 8
_FEWEST_ROWS = 30
_NUGGET = 1e-4
_MOST_MISSED = 0.4
# In simulations with 6 targets a weight, 95% intervals still held only about 89% of new rows.
_TARGETS_PER_WEIGHT = 10
_STUDENT_T = Option("noise", "StudentT", python="noise=StudentT()")
_VARYING = Option("noise", "Varying", python="noise=Varying()")
# Half-widths of a standard normal's central intervals.
_HALF_WIDTH_50 = 0.674
_HALF_WIDTH_95 = 1.96


class _Fault(NamedTuple):
    finding: str
    advice: str


def diagnose(model: GPModel, posteriors: list[GroupPosterior], outcome: Outcome, seed: int) -> None:
    """Warn if the fit is not to be trusted."""
    if outcome.check_residuals:
        check_residuals(model, posteriors, seed)
    if outcome.history.losses:
        check_inducing_points(model, posteriors, seed)
        check_network(model, posteriors)


def check_network(model: GPModel, posteriors: list[GroupPosterior]) -> None:
    """Warn if a network in the kernel has trained on few rows. Leaving a row out cannot show it: the weights stay."""
    weights = trained_weights(model.kernel)
    targets = sum(posterior.dataset.y.numel() for posterior in posteriors)
    if targets < _TARGETS_PER_WEIGHT * weights:
        message = (
            f"The kernel's network fitted {weights:,} weights to {targets:,} targets, so the intervals may be far too "
            "narrow. Check them by tg.model_selection.cross_validate, or use a smaller network."
        )
        warn_once(model, "network", message)


@torch.no_grad()
def check_residuals(model: GPModel, posteriors: list[GroupPosterior], seed: int) -> None:
    """Warn if leave-one-out errors are correlated with their neighbours', heavy-tailed, or badly calibrated."""
    for posterior in filter(_can_be_checked, posteriors[:_MOST_OUTPUTS]):
        try:
            message = _residual_warning(posterior, seed)
        except (ConvergenceError, MemoryLimitError, NumericalError) as failure:  # The posterior is still good.
            warn_once(model, "unchecked", f"The fit's errors could not be checked. {failure}")
            continue
        if message is not None:
            warn_once(model, "residuals", message)
            return


def _can_be_checked(posterior: GroupPosterior) -> bool:
    latent = posterior.latent
    system = latent.system
    # Without noise, the errors are those of interpolation, which no Gaussian describes.
    if len(latent.problem.x) < _FEWEST_ROWS or not system.noise.any():
        return False
    # An approximation keeps large features in its matrix, where they leave too few digits.
    return not (latent.solver.approximate and system.split and system.split.dominant)


def _uncopied_rows(posterior: GroupPosterior) -> Tensor | None:
    """None if that is all. A row that is left out would still be predicted from its copies."""
    first = first_copies(posterior.dataset)
    return None if first is None else (first.bincount()[first] == 1).nonzero()[:, 0]


def _with_noise_as_predicted(left_out: LeftOut, latent: LatentPosterior) -> LeftOut:
    """Predictions may have only a share of the noise."""
    if latent.inflation.noise == 1:
        return left_out
    problem = latent.problem
    noise = problem.noise.at_rows()[left_out.pairs][..., None] * problem.scales.square()
    ratios = (1 + (latent.inflation.noise**2 - 1) * noise / left_out.deviations.square()).sqrt()
    return left_out._replace(errors=left_out.errors / ratios, expected=left_out.expected / ratios[..., 0].prod(1))


def _residual_warning(posterior: GroupPosterior, seed: int) -> str | None:
    latent = posterior.latent
    problem = latent.problem
    uncopied = _uncopied_rows(posterior)
    if uncopied is not None and len(uncopied) < _FEWEST_ROWS:
        return None
    left_out = sample_left_out(latent, _CHECKED_ROWS, seed, uncopied)
    if not len(left_out.errors):
        return None
    left_out = _with_noise_as_predicted(left_out, latent)
    is_nugget = problem.unique.row_noise.max() <= _NUGGET * (problem.y / latent.scales).var(0)
    for place in range(min(problem.columns, _MOST_OUTPUTS)):
        errors = left_out.errors[:, :, place]
        # A slight noise that only steadies the solve leaves errors of interpolation too, well inside it.
        interpolates = is_nugget[place] and errors.abs().quantile(0.75) < _HALF_WIDTH_50
        if interpolates or errors.abs().max() <= 1e-6:
            continue
        fault = _alike(errors, left_out.expected) or _heavy_tailed(errors[:, 0]) or _miscalibrated(errors[:, 0])
        if fault is not None:
            which = "" if posterior.dataset.flat else f" of output {posterior.outputs[place]}"
            first = " Try a larger approximation first. If that does not help:" if latent.solver.approximate else ""
            return f"With each row{which} left out in turn: {fault.finding}{first} {fault.advice}"
    return None


# Each limit below is both large enough to matter, and about four standard errors from a model that is right.


def _alike(errors: Tensor, expected: Tensor) -> _Fault | None:
    bounded = (errors / errors.square().mean().sqrt()).clamp(-3, 3)
    excess = (bounded.prod(1).mean() / bounded.square().mean() - expected.mean()).item()
    if not excess > max(0.3, 6 / math.sqrt(len(errors))):
        return None
    return _Fault(
        f"Neighbouring rows have alike errors (a correlation {excess:.2f} above the model's), so the fit misses "
        "structure.",
        "Add a rougher or shorter-range term such as Matern(nu=0.5), or a Periodic one for seasons.",
    )


def _heavy_tailed(errors: Tensor) -> _Fault | None:
    far = (errors.abs() > 4).sum().item()
    kurtosis = (errors**4).mean() / errors.square().mean() ** 2
    if not (far >= max(2, 0.005 * len(errors)) and kurtosis > 10):
        return None
    return _Fault(
        f"The errors are heavy-tailed: {far / len(errors):.1%} of rows lie over 4 standard deviations from their "
        "prediction.",
        f"Try {_STUDENT_T} for outliers, {_VARYING} for uneven noise, or a transform of y.",
    )


def _miscalibrated(errors: Tensor) -> _Fault | None:
    missed = (errors.abs() > _HALF_WIDTH_95).double().mean().item()
    central = (errors.abs() < _HALF_WIDTH_50).double().mean().item()
    too_narrow = missed > 0.05 + max(0.05, 0.9 / math.sqrt(len(errors)))
    too_wide = central > 0.5 + max(0.35, 2 / math.sqrt(len(errors)))
    if not (too_narrow or too_wide):
        return None
    return _Fault(
        f"The intervals are too {'narrow' if too_narrow else 'wide'}: those of 95% cover {1 - missed:.0%} of "
        f"the rows, and those of 50% cover {central:.0%}.",
        f"Let the noise and the kernel's variance train, check any known noise, or try {_VARYING} or a transform of y.",
    )


@torch.no_grad()
def check_inducing_points(model: GPModel, posteriors: list[GroupPosterior], seed: int) -> None:
    """Warn if their intervals miss the training rows themselves, as when another likelihood has set the noise.

    Unlike `check_residuals`, this holds for any noise, or none, and however the model was trained.
    """
    for posterior in posteriors[:_MOST_OUTPUTS]:
        latent = posterior.latent
        if not (latent.solver.approximate and isinstance(latent.factorization, Summarises)):
            continue
        if has_sites(posterior.dataset):  # Counts and limits are no measurements of f.
            continue
        posterior = posterior.in_latent_units()
        rows = Random(seed, latent.system.device).subset(len(posterior.dataset.x), _CHECKED_ROWS)
        sample = posterior.dataset.take(rows)
        f = posterior.marginals(Functionals(sample.x))
        noise = posterior.noise_variance(sample.x)
        predictive = posterior.model.likelihood.distribution(f, noise, sample.known_noise_variance)
        half_width = predictive.quantile(f.mean.new_full((1, 1), 0.975), observed=True) - f.mean
        allowed = half_width + 1e-4 * sample.y.std(0, correction=0) + 1e-9 * sample.y.abs()
        missed = ((sample.y - f.mean).abs() > allowed).double().mean(0).max().item()
        if len(sample.x) >= _FEWEST_ROWS and missed > _MOST_MISSED:
            message = (
                f"With these inducing points the intervals are too narrow: those of 95% miss {missed:.0%} of the "
                "training rows. Use more points and method='variational', and let the noise train."
            )
            warn_once(model, "residuals", message)
