"""From a finished race to the mixture, and to the record of how it was chosen."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchgp.automatic.calibration import calibrate
from torchgp.automatic.finishing import conditioned, left_out_answers
from torchgp.automatic.held_out import Answer, Blend, by_situation
from torchgp.automatic.rounds import Test
from torchgp.automatic.selection import MODEL_FAILURES, Race, is_low_rank
from torchgp.automatic.stacking import LEAST_WEIGHT, Stacking
from torchgp.automatic.table import Table
from torchgp.errors import NumericalError
from torchgp.model_selection.scoring import Scores, score_table
from torchgp.model_selection.splitters import Situation
from torchgp.posterior.members import condition
from torchgp.posterior.mixture import Mixture
from torchgp.posterior.posterior import Posterior
from torchgp.posterior.prediction import Prediction
from torchgp.records import Candidate, Choice, Fold, HeldOut

_MOST_MEMBERS = 4
# A member that holds a matrix of all rows must take this share off the loss, at 10,000 rows. It grows as the solve.
_PRICE = 0.015
_HIGHEST_PRICE = 0.03
_VARIATIONAL_PRICE = 3
_FREE_ROWS = 1500
_FEWEST_LEFT_OUT_ROWS = 100


class Result(NamedTuple):
    posterior: Mixture
    warning: str


class _Evidence(NamedTuple):
    """For each candidate, an answer to each test."""

    tests: list[Test]
    answers: Mapping[str, Sequence[Answer]]

    def blend(self, table: Table, place: int, weights: Mapping[str, float]) -> Blend:
        return Blend(table, self.tests[place], [self.answers[name][place] for name in weights], list(weights.values()))


def mix_the_best(race: Race) -> Result:
    table = race.table
    stacking = race.stacking()
    members, weights = _members(race, stacking)
    for member in members.values():
        for model in member._state.models:
            model.weight_unit = table.weight_unit
    evidence = _Evidence(race.tests, {name: entry.answers for name, entry in race.entries.items()})
    warning = ""
    by_neighbours = table.plan.on_random_rows and race.scored_by_neighbours
    if by_neighbours:
        try:
            with race.on_all_ranks():
                evidence = _with_exact_answers(race, members)
            final = Stacking(table, *evidence, race.settings.seed)
            weights = final.members(dict.fromkeys(members, 0.0), len(members))
            by_neighbours = False
        except MODEL_FAILURES as failure:  # The posterior is still good.
            warning = f"The intervals were calibrated on predictions by neighbours, so they may be off. {failure}"
    weights = _with_general_member(race, weights, list(members))
    blends = [evidence.blend(table, place, weights) for place in range(len(evidence.tests))]
    calibration, blends = calibrate(table, blends, may_narrow=not by_neighbours)
    if not table.plan.on_random_rows and len(blends) > 1:
        blends = [_cross_fitted(blend, place, stacking, evidence) for place, blend in enumerate(blends)]
    choice = _choice(race, stacking, weights, blends, by_neighbours)
    choice = replace(choice, calibration=float(np.mean(calibration.factor)))
    return Result(Mixture([members[name] for name in weights], list(weights.values()), calibration, choice), warning)


def _prices(race: Race) -> dict[str, float]:
    table = race.table
    price = 0.0 if table.rows <= _FREE_ROWS else min(_HIGHEST_PRICE, _PRICE * (table.rows / 10_000) ** 2)
    prices = {}
    for name, entry in race.entries.items():
        solves = 1 if entry.trained[0].gp.likelihood.conjugate else _VARIATIONAL_PRICE
        prices[name] = 0.0 if is_low_rank(entry.trained, table) else solves * price
    return prices


def _members(race: Race, stacking: Stacking) -> tuple[dict[str, Posterior], dict[str, float]]:
    """Where one fails its check, the others are weighed again without it."""
    prices = _prices(race)
    members: dict[str, Posterior] = {}
    most = _MOST_MEMBERS
    if race.budget.remaining < race.budget.conditioning_seconds * (most - 1):
        most = 1 + max(0, int(race.budget.remaining / max(race.budget.conditioning_seconds, 1e-9)))
    while True:
        weights = _with_general_member(race, stacking.members(prices, most), list(prices))
        waiting = [name for name in weights if name not in members]
        if not waiting:
            return {name: members[name] for name in weights}, weights
        entry = race.entries[waiting[0]]
        began = race.budget.elapsed
        try:
            members[waiting[0]] = conditioned(race, entry, 1 / len(waiting), 1 / len(weights))
        except MODEL_FAILURES as failure:
            del prices[waiting[0]]
            if not prices:
                raise
            race.left_out.append(f"{waiting[0]}, which failed: {str(failure).rstrip('.')}")
        entry.seconds += race.budget.elapsed - began


def _with_general_member(race: Race, weights: dict[str, float], names: Sequence[str]) -> dict[str, float]:
    """A model of counts takes nothing else, so it is never alone, and `update` takes any number."""
    general = [name for name in names if not race.entries[name].trained[0].gp.likelihood.discrete]
    if not general or any(name in weights for name in general):
        return weights
    best = next(iter(race.stacking().weights(general)))
    return {name: (1 - LEAST_WEIGHT) * weight for name, weight in weights.items()} | {best: LEAST_WEIGHT}


def _with_exact_answers(race: Race, members: Mapping[str, Posterior]) -> _Evidence:
    """The random rows that the hyperparameters never saw are predicted again, by the final posteriors."""
    table = race.table
    (situation, fold), *others = race.tests
    posteriors = list(members.values())
    rows = fold.test
    if table.is_copy.any():  # A row's copies would stay in when it is left out.
        copies = table.plan.scheme(situation).units
        single = rows[np.bincount(copies)[copies[rows]] == 1]
        if len(single) > len(rows) / 2:
            rows = single
        else:
            posteriors = [condition(part._state.models, table.counted, part._state.settings) for part in posteriors]
    rows, answers = left_out_answers(table, posteriors, rows)
    if len(rows) < min(_FEWEST_LEFT_OUT_ROWS, len(fold.test) // 2):
        raise NumericalError("Too few of the final posterior's leave-one-out errors could be estimated.")
    tests = [Test(situation, Fold(fold.train, rows)), *others]
    pairs = zip(members, answers, strict=True)
    return _Evidence(tests, {name: [answer, *race.entries[name].answers[1:]] for name, answer in pairs})


def _cross_fitted(blend: Blend, place: int, stacking: Stacking, evidence: _Evidence) -> Blend:
    """On few rows, fitted weights would flatter the scores. So a fold is scored with the weights of the others."""
    found = stacking.weights(without=blend.test.fold.test.tolist())
    kept = {name: weight for name, weight in found.items() if weight >= LEAST_WEIGHT}
    weights = {name: weight / sum(kept.values()) for name, weight in kept.items()}
    return replace(evidence.blend(blend.table, place, weights), factor=blend.factor)


def _choice(
    race: Race, stacking: Stacking, weights: Mapping[str, float], blends: Sequence[Blend], by_neighbours: bool
) -> Choice:
    """The candidates' scores are those of the hardest situation, so that none promises too much."""
    table = race.table
    found = by_situation(blends)
    situations = {situation: found[situation] for situation in Situation if situation in found}
    scores = score_table({name: _scores(parts) for name, parts in situations.items()})
    held_out = {
        str(name): HeldOut(
            tuple(blend.test.fold for blend in parts),
            tuple(Prediction.of(blend.distribution) for blend in parts),
            by_neighbours,
        )
        for name, parts in situations.items()
    }
    hardest = Situation(scores["rmse"].fillna(0).idxmax())
    candidates = []
    for name, entry in race.entries.items():
        pairs = zip(race.tests, entry.answers, strict=True)
        alone = [Blend(table, test, [answer], [1.0]) for test, answer in pairs if test.situation is hardest]
        figures = score_table({hardest: _scores(alone)}).iloc[0].to_dict()
        loss = stacking.loss({name: 1.0})
        candidates.append(Candidate(name, loss, seconds=entry.seconds, weight=weights.get(name, 0.0), **figures))
    candidates.sort(key=lambda candidate: (-weights.get(candidate.name, 0.0), candidate.score))
    count = sum(len(test.fold.test) for test in race.tests if test.situation is hardest)
    copies = [f"{int(table.is_copy.sum()):,} row(s) that only copy others"] if table.is_copy.any() else []
    return Choice(
        candidates=tuple(candidates),
        validation=f"{count:,} held-out rows ({table.plan.scheme(hardest).description})",
        calibration=1.0,
        left_out=(*copies, *race.left_out),
        held_out=next(iter(held_out.values())),
        by_situation=scores.to_dict("index"),
        situations=held_out,
    )


def _scores(blends: Sequence[Blend]) -> Scores:
    return Scores.concatenate([blend.scores() for blend in blends])
