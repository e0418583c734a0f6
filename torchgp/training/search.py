"""The search for starting points.

The marginal likelihood has a basin for each scale at which the data have structure, and for each period. Descent finds
only the one that it starts in. So each period and lengthscale is scanned in turn, with the others at their best so far.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.abilities import feature_count
from torchgp.kernels.stationary.radial import is_radial
from torchgp.model.model import GPModel
from torchgp.parameters import hyperparameters_of
from torchgp.training.sample import CLOSE, SAMPLE_ROWS, Judgement, Sample, rows_of_terms, summands
from torchgp.training.start import Setting, trainable_of

_RUNGS = 22
_RUNGS_UP = 2
_COLUMN_STEP = 3.0
_FEW_COLUMNS = 10
_FEW_ROWS = 128
_SUSPECTS = 3
_MOST_CANDIDATES = 8
_UNIT_FACTORS = [4.0**rung for rung in range(-12, 13)]
# Another basin must gain this many nats on the sample, and a finer one leave at most this share of the noise.
_CLEAR_GAIN = 2.0
_LESS_NOISE = 0.8
# The hyperparameters that set a range, and the power of it that each one is.
_RANGE_POWERS = {"lengthscale": 1, "metric": -2}


class Candidate(NamedTuple):
    """A starting point and its score. A `rival` lies behind a barrier from the best, rather than just elsewhere."""

    score: float
    setting: Setting
    rival: bool


class _Trial(NamedTuple):
    judgement: Judgement
    setting: Setting
    rival: bool = True

    @property
    def score(self) -> float:
        return self.judgement.score


@torch.no_grad()
def search(
    model: GPModel, dataset: Dataset, free: list[Hyperparameter], seed: int, plain: bool = False
) -> list[list[Candidate]]:
    """Starting points for the `free` hyperparameters and any periods, best first.

    A kernel with a trend far from the origin gets a second list, in which that trend is large enough to matter.
    """
    origin = Setting(model)
    lists = [_Search(Sample(model, dataset, free, seed, plain=plain), free).run()]
    far = [parameter for parameter in free if parameter.hints.far is not None]
    if far:
        origin.restore()
        for parameter in far:
            value = cast(Tensor, parameter.hints.far)
            parameter.restart(value if parameter.raw.ndim else value.mean())
        width = rows_of_terms(model.kernel, dataset.x[:1]).shape[1]
        lifted = (term for term in summands(model.kernel) if set(far) & set(hyperparameters_of(term).values()))
        trends = [term for term in lifted if (feature_count(term, width) or math.inf) <= SAMPLE_ROWS]
        others = [parameter for parameter in free if parameter not in far]
        lists.append(_Search(Sample(model, dataset, others, seed, trends, plain=plain), others).run())
    return lists


@torch.no_grad()
def overlooked(model: GPModel, dataset: Dataset, seed: int, plain: bool = False) -> Setting | None:
    """After a descent: a clearly better start in which one column has a shorter lengthscale, if there is one.

    Fine structure along one column shows only once the others have found their own lengthscales.
    """
    trained = trainable_of(model)
    if not any(parameter.name == "lengthscale" and parameter.raw.numel() > 1 for parameter in trained):
        return None
    return _Search(Sample(model, dataset, trained, seed, plain=plain), trained).overlooked()


@torch.no_grad()
def finer(model: GPModel, dataset: Dataset, seed: int) -> Setting | None:
    """After a descent: a start at a shorter range that explains a part of what is now noise, if there is one.

    Most rows of a large data set have near neighbours. The first search's scattered rows have none, so it may favour a
    long range that all rows together do not. This one has neighbours alone.
    """
    if dataset.unique_count <= SAMPLE_ROWS or not dataset.x.is_floating_point():
        return None
    trained = trainable_of(model)
    if not any(parameter.name in _RANGE_POWERS for parameter in trained):
        return None
    return _Search(Sample(model, dataset, trained, seed, design=CLOSE), trained).finer()


@torch.no_grad()
def other_units(model: GPModel, dataset: Dataset, seed: int) -> Setting | None:
    """After a descent that failed: a clearly better start, with a value that has no scale from the data made much
    larger or smaller. A user's own kernel has such values, and they may be in any unit."""
    trained = trainable_of(model)
    return _Search(Sample(model, dataset, trained, seed), trained).other_units()


def _natural(lengthscale: Hyperparameter) -> Tensor:
    natural = lengthscale.hints.natural
    return lengthscale.value if natural is None or natural.shape != lengthscale.raw.shape else natural


def _ranked(trials: Iterable[_Trial]) -> list[_Trial]:
    return sorted(trials, key=lambda trial: -trial.score)


class _Search:
    def __init__(self, sample: Sample, free: list[Hyperparameter]) -> None:
        self.sample = sample
        self.model = sample.model
        # Scans cross, and a setting that they share must score the same in each.
        self.judged: dict[tuple[float, ...], Judgement] = {}
        in_terms = set[Hyperparameter]().union(*sample.owned)
        owned = [parameter for parameter in hyperparameters_of(self.model).values() if parameter in in_terms]
        self.periods = [parameter for parameter in owned if parameter.hints.periods]
        lengthscales = (parameter for parameter in owned if parameter in free and parameter.name in _RANGE_POWERS)
        self.lengthscales = {parameter: _natural(parameter) for parameter in lengthscales}
        positive = (parameter for parameter in owned if parameter in free and parameter.sign != "any")
        self.unscaled = [parameter for parameter in positive if parameter.hints.natural is None]
        # A compact kernel starts at a sparse matrix, which a longer range would fill.
        self.may_lengthen = not any(is_radial(part) and part.compact for part in self.model.kernel.modules())

    def run(self) -> list[Candidate]:
        kept = [self._trial()]
        scanned = [*self.periods, *self.lengthscales]
        # Each scan's result may change the earlier ones', so those have a second turn.
        for parameter in scanned + scanned[:-1]:
            trials = self._scan_period(parameter) if parameter in self.periods else self._scan_lengthscale(parameter)
            kept = self._choose(kept, trials, rivals=True)
        for parameter in self._per_column():  # With few rows, any one column may seem to explain them.
            if parameter.raw.numel() <= _FEW_COLUMNS and len(self.sample.y) <= _FEW_ROWS:
                trials = [
                    self._scan_column(parameter, column, 2 * self.lengthscales[parameter])
                    for column in range(len(parameter.raw))
                ]
                kept = self._choose(kept, trials, rivals=False)
        return [self._candidate(trial) for trial in _ranked(kept)[:_MOST_CANDIDATES]]

    def _go_to(self, trial: _Trial) -> None:
        trial.setting.restore()
        self.sample.refresh()

    def _trial(self, moved: Hyperparameter | None = None, value: Tensor | None = None) -> _Trial:
        if moved is not None and value is not None:
            moved.restart(value)
            self.sample.refresh(moved)
        setting = Setting(self.model)
        numbers = setting.numbers()
        if numbers not in self.judged:
            self.judged[numbers] = self.sample.judge()
        return _Trial(self.judged[numbers], setting)

    def _choose(self, kept: list[_Trial], trials: list[_Trial], rivals: bool) -> list[_Trial]:
        """The trials to keep after a scan. The best comes first, and the model moves there."""
        best, *others = kept
        ranked = _ranked(trials)
        if ranked and ranked[0].score >= best.score - 1e-6:
            if not rivals:
                ranked.append(best)
            best = ranked.pop(0)
        self._go_to(best)
        kept = [best, *others]
        new = [trial for trial in ranked if all(abs(trial.score - known.score) > 1e-6 for known in kept)]
        return kept + [trial._replace(rival=rivals) for trial in new]

    def _candidate(self, trial: _Trial) -> Candidate:
        self._go_to(trial)
        self.sample.rescale(trial.judgement.factors)
        return Candidate(trial.score, Setting(self.model), trial.rival)

    def _scan_period(self, period: Hyperparameter) -> list[_Trial]:
        """The three best. Where there are several columns, each keeps its best for the next."""
        trials = [self._trial()]
        for value, unit, others in period.hints.periods:
            _ranked(trials)[0].setting.restore()
            for other, its_value in others.items():
                other.restart(its_value)
            period.unit = unit.where(~unit.isnan(), period.unit)
            trials.append(self._trial(period, value.where(~value.isnan(), period.value)))
        return _ranked(trials)[:3]

    def _ladder(self, lengthscale: Hyperparameter, rungs: Iterable[Tensor]) -> list[_Trial]:
        """Trials of ever shorter values, down to the rows' spacing."""
        trials = []
        for value in rungs:
            trials.append(self._trial(lengthscale, value))
            if not self.sample.reaches_neighbours(lengthscale) or (lengthscale.value > value).all():
                break
        return trials

    def _scan_lengthscale(self, lengthscale: Hyperparameter) -> list[_Trial]:
        """The local bests among lengthscales that halve, in all columns together."""
        top = -_RUNGS_UP if self.may_lengthen else 0
        power = _RANGE_POWERS[lengthscale.name]
        rungs = (self.lengthscales[lengthscale] / 2 ** (power * rung) for rung in range(top, _RUNGS))
        trials = self._ladder(lengthscale, rungs)
        scores = [-math.inf, *(trial.score for trial in trials), -math.inf]
        return [trial for place, trial in enumerate(trials) if scores[place] < trial.score >= scores[place + 2]]

    def _scan_column(self, lengthscale: Hyperparameter, column: int, others: Tensor) -> _Trial:
        """The best lengthscale for one column, from its spread down."""
        alone = torch.arange(len(others), device=others.device) == column
        short = self.lengthscales[lengthscale] / math.sqrt(len(others))
        rungs = ((short / _COLUMN_STEP**rung).where(alone, others) for rung in range(_RUNGS // 2))
        return _ranked(self._ladder(lengthscale, rungs))[0]

    def _per_column(self) -> list[Hyperparameter]:
        vectors = (parameter for parameter in self.lengthscales if parameter.raw.ndim == 1)
        return [parameter for parameter in vectors if len(parameter.raw) > 1 and self.may_lengthen]

    def _reached(self) -> _Trial:
        """The model as it is, at the better of its own amplitudes and the sample's."""
        as_trained = _Trial(self.sample.judge(rescale=False), Setting(self.model))
        return _ranked([self._trial(), as_trained])[0]

    def _clearly_better(self, trials: list[_Trial], reached: _Trial) -> Setting | None:
        best = _ranked([reached, *trials])[0]
        return self._candidate(best).setting if best.score > reached.score + _CLEAR_GAIN else None

    def finer(self) -> Setting | None:
        reached = self._reached()
        trials = []
        for lengthscale in self.lengthscales:
            self._go_to(reached)
            value = lengthscale.value
            power = _RANGE_POWERS[lengthscale.name]
            trials += self._ladder(lengthscale, (value / 2 ** (power * rung) for rung in range(1, _RUNGS)))
        if self.sample.free[-1]:
            most_noise = _LESS_NOISE * reached.judgement.factors[-1]
            trials = [trial for trial in trials if trial.judgement.factors[-1] < most_noise]
        return self._clearly_better(trials, reached)

    def other_units(self) -> Setting | None:
        reached = self._reached()
        trials = [reached]
        for parameter in self.unscaled:
            value = parameter.start
            self._go_to(_ranked(trials)[0])
            trials += [self._trial(parameter, value * factor) for factor in _UNIT_FACTORS]
        return self._clearly_better(trials, reached)

    def overlooked(self) -> Setting | None:
        reached = self._reached()
        trials = []
        for parameter in self._per_column():
            for column in self._suspects(parameter, reached.judgement.errors):
                self._go_to(reached)
                # A column that descent has switched off comes back within the reach of its gradient.
                others = parameter.value.minimum(30 * self.lengthscales[parameter])
                trials.append(self._scan_column(parameter, column, others))
        return self._clearly_better(trials, reached)

    def _suspects(self, lengthscale: Hyperparameter, errors: Tensor) -> list[int]:
        """The columns along which the errors still run smoothly."""
        count = len(lengthscale.raw)
        x = lengthscale.hints.rows
        if x is None or x.shape[1] != count:
            return []
        ordered = (errors / errors.square().mean().sqrt()).clamp(-3, 3)[x[self.sample.rows].argsort(dim=0, stable=True)]
        lags = [(ordered[lag:] * ordered[:-lag]).sum((0, 2)) / math.sqrt(errors.numel()) for lag in (1, 2, 3)]
        scores, columns = torch.maximum(lags[0], torch.stack(lags).sum(0) / math.sqrt(3)).topk(min(count, _SUSPECTS))
        return columns[scores > 2].tolist()
