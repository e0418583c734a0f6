"""From the race to the members: each is conditioned on all rows, and checked once more."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgp.automatic.added_variance import with_added_variance
from torchgp.automatic.fitting import Trained, Trainer, glimpse
from torchgp.automatic.held_out import Answer
from torchgp.automatic.selection import MODEL_FAILURES, Entry, Race
from torchgp.automatic.stacking import capped
from torchgp.automatic.table import Table
from torchgp.data.encoding import TableEncoder
from torchgp.data.targets import target_range
from torchgp.errors import NumericalError
from torchgp.gaussian.left_out import sample_left_out
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.settings import SolveSettings
from torchgp.model_selection.subsets import random_subset
from torchgp.parameters import snapshot
from torchgp.posterior.members import condition
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.runtime.randomness import Random
from torchgp.training.start import forget_hints

_SUBSET_ROWS = 600
_CHECKED_ROWS = 200
# The final model may err so many times more at its own rows than it did at held-out ones.
_WORSE = 2.0
# In ranges of the targets: how far beyond them a mean may lie, at a row whose every input is in range.
_WILD = 3.0
# As a share of the targets' variance.
_NOISE_FREE = 1e-4


def conditioned(race: Race, entry: Entry, share: float, memory_share: float) -> Posterior:
    """At its values after any refit. If that misbehaves, at those that were scored; if those do too, this raises."""
    settings = race.settings
    if settings.memory_limit is not None:
        settings = replace(settings, memory_limit=memory_share * settings.memory_limit)
    if race.table.plan.refits:
        try:
            with race.on_all_ranks():
                return _checked(race, entry, race.refitted(entry, share), settings)
        except MODEL_FAILURES:
            pass
    with race.on_all_ranks():
        return _checked(race, entry, entry.trained, settings)


def _checked(race: Race, entry: Entry, trained: Sequence[Trained], settings: SolveSettings) -> Posterior:
    table = race.table
    histories = [history for _, history in trained]
    if len(trained) == 1:
        moved = Trainer(table.counted, settings, race.budget.deadline(0.5)).move_points(trained[0])
        histories = [moved.history]
        settings = replace(settings, solver=moved.solver or settings.solver)
    models = [snapshot(gp) for gp, _ in trained]
    for model in models:  # The user gets no trace of the search, whose warnings were never shown.
        forget_hints(model)
        model.warned.clear()
        model.output_names = table.dataset.target_names
    posterior = condition(models, table.dataset, settings, tuple(histories))
    _check(race, entry, posterior)
    state = posterior._state
    for held, encoder in zip(state.models, _encoders(table, posterior, trained), strict=True):
        held.encoding = encoder
    return posterior


def _encoders(table: Table, posterior: Posterior, trained: Sequence[Trained]) -> list[TableEncoder]:
    """For each of its models, with added variances that are measured on a posterior of a few rows."""
    settings = posterior._state.settings
    dataset = table.counted
    rows = random_subset(dataset, _SUBSET_ROWS, settings.seed)
    encoders = []
    for place in range(len(trained)):
        fitted = posterior if len(trained) == 1 else posterior.output(dataset.outputs[place])
        if len(rows) < len(dataset.x) or dataset.known_noise_variance is not None:
            some = dataset.take(rows).columns(fitted.dataset.outputs)
            fitted = glimpse([trained[place]], some, replace(settings, solver=None, progress=False))
        names = table.group if len(table.group) == 1 else []
        encoders.append(with_added_variance(table.encoder, fitted, names, settings.seed))
    return encoders


@torch.no_grad()
def _check(race: Race, entry: Entry, posterior: Posterior) -> None:
    """Its means must be as good at its own rows as they were at held-out ones, and sane between them."""
    table = race.table
    dataset = table.counted
    state = posterior._state
    # The user could do nothing about it, and another candidate may need none. Noise-free targets always do.
    for latent in (group.latent for group in state.groups if not race.settings.approximate):
        noise = latent.system.noise
        is_noisy = noise.min() > _NOISE_FREE * (latent.problem.y / latent.scales).var(0).max()
        if is_noisy and latent.first_report.jitter and (latent.factorization.noise > 1.01 * noise).any():
            raise NumericalError("Its solve needed jitter.")
    fold = race.tests[0].fold
    rows = fold.test[:_CHECKED_ROWS]
    x = dataset.x[rows]
    random = Random(race.settings.seed, x.device)
    shuffled = dataset.x[(len(dataset.x) * random.uniform(_CHECKED_ROWS, x.shape[1])).long(), range(x.shape[1])]
    points = torch.cat([x, shuffled])
    if state.likelihood.linear or table.rows <= 2000:
        means = posterior.mean(points)
    else:  # The median needs no variances.
        means = state.likelihood.response(state.mean(points))
    at_rows, between = means.reshape(len(points), -1).tensor_split([len(x)])
    held_out = entry.answers[0].prediction.mean[:_CHECKED_ROWS].reshape(at_rows.shape)
    y = capped(dataset.y[rows], torch.stack([at_rows, held_out], -1), dataset.y)
    low, high = target_range(dataset.y)
    slack = 1e-6 * (low.abs() + high.abs()) + 1e-12
    tolerated = _WORSE * _rmse(y, held_out) + 0.01 * (high - low) + slack
    if (_rmse(y, at_rows) > tolerated).any() or not means.isfinite().all():
        raise NumericalError("Given all rows, it predicts them worse than it did when they were held out.")
    if ((between - (low + high) / 2).abs() > (0.5 + _WILD) * (high - low) + slack).any() and len(race.entries) > 1:
        raise NumericalError("Given all rows, its means are wild between them.")


def _rmse(y: Tensor, means: Tensor) -> Tensor:
    return (y - means).square().nanmean(0).sqrt()


@torch.no_grad()
def left_out_answers(table: Table, members: Sequence[Posterior], rows: np.ndarray) -> tuple[np.ndarray, list[Answer]]:
    """Most of the `rows`, and each member's prediction of each from all the others, at the price of a few solves."""
    moments = [_left_out_moments(member, rows) for member in members]
    lacking = torch.stack([f.mean.isnan() for f in moments]).any(0) & ~table.counted.y[rows].isnan()
    kept = ~lacking.any(1)
    rows = rows[kept.cpu().numpy()]
    test = table.counted.take(rows)
    answers = []
    for member, f in zip(members, moments, strict=True):
        state = member._state
        f = Moments(state.shaped(f.mean[kept].nan_to_num()), state.shaped(f.variance[kept].nan_to_num(1.0)))
        answers.append(Answer(Prediction.of(state.distribution(f, test.x, test.known_noise_variance))))
    return rows, answers


def _left_out_moments(member: Posterior, rows: np.ndarray) -> Moments:
    """Of f, (m, T), with NaN where a row has no target, or where its estimate was poor."""
    dataset = member.dataset
    wanted = torch.as_tensor(rows, device=dataset.x.device)
    f = Moments(torch.full_like(dataset.y, math.nan), torch.full_like(dataset.y, math.nan))
    for group in member._state.groups:
        latent = group.latent
        group_rows = dataset.present(group.outputs[0]).nonzero()[:, 0]
        places = torch.isin(group_rows, wanted).nonzero()[:, 0]
        if len(places):
            sample = sample_left_out(latent, len(places), member._state.settings.seed, places)
            found = sample.pairs[:, 0]
            deviations = sample.deviations[:, 0]
            noise = latent.problem.unique.row_noise[found, None] * latent.scales.square()
            cells = group_rows[found, None], group_rows.new_tensor(dataset.places(group.outputs))
            f.mean[cells] = latent.problem.y[found] - sample.errors[:, 0] * deviations
            f.variance[cells] = (deviations.square() - noise).clamp(min=0)
    return Moments(f.mean[wanted], f.variance[wanted])
