"""The factor on a mixture's deviations at each row, which depends on how the row lies to the training rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError
from torchgp.likelihoods.distribution import deviation
from torchgp.posterior.mixed import Support
from torchgp.runtime.memory import chunks

CONSTANT_FACTOR = 1e-6
"""For an output whose targets are all the same. Its model has learnt no scale, and has only its starting values."""


@dataclass(frozen=True)
class Situation:
    """Rows that are unlike every training row in some of the encoded `columns`, as those of a new group are.

    A row's distance is that to the nearest training row, with each column over its entry of `scales`. Its share of
    the situation rises evenly from 0 at the distance `near` to 1 at `far`.

    Attributes:
        factor: On the deviations of a row that is wholly in it: one for all outputs, or one for each.
    """

    name: str
    columns: tuple[int, ...]
    scales: tuple[float, ...]
    near: float
    far: float
    factor: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        if not (0 <= self.near < self.far and 0 < len(self.columns) == len(self.scales)):
            raise InputError(f"The situation {self.name!r} needs 0 <= near < far, and a scale for each of its columns.")
        _check_positive(self.scales + self.factor)

    def places(self, x: Tensor) -> Tensor:
        """Of encoded rows (m, D), in the units of the distances."""
        return x[:, list(self.columns)] / x.new_tensor(self.scales)

    def shares(self, x: Tensor, known_places: Tensor) -> Tensor:
        """(m,), for encoded rows (m, D), given the training rows' `places`. Autograd follows `x`."""
        distances = nearest_distances(self.places(x), known_places.to(x.device))
        return ((distances - self.near) / (self.far - self.near)).clamp(0, 1)


def nearest_distances(places: Tensor, known_places: Tensor) -> Tensor:
    nearest = [
        (places[rows, None].detach() - known_places).square().sum(-1).argmin(1)
        for rows in chunks(len(places), known_places.numel(), places.device)
    ]
    return deviation((places - known_places[torch.cat(nearest)]).square().sum(1))


@dataclass(frozen=True)
class Calibration:
    """A row starts with `factor`. Each situation in turn moves its logarithm towards its own, by the row's share.

    Attributes:
        factor: For rows that lie among the training rows: one for all outputs, or one for each.
    """

    factor: tuple[float, ...] = (1.0,)
    situations: tuple[Situation, ...] = ()
    support: Support = Support()  # noqa: RUF009

    def __post_init__(self) -> None:
        _check_positive(self.factor)

    def check(self, dataset: Dataset) -> None:
        """Refuse training rows that it was not made for."""
        outputs = len(dataset.outputs)
        factors = [self.factor, *(situation.factor for situation in self.situations)]
        if any(len(factor) not in (1, outputs) for factor in factors):
            raise InputError(f"The calibration's factors are not for {outputs} output(s).")
        columns = dataset.x.shape[1]
        if any(not 0 <= column < columns for situation in self.situations for column in situation.columns):
            raise InputError(f"The calibration's situations are not for {columns} feature(s).")

    def known_places(self, training_x: Tensor) -> list[Tensor]:
        """For each situation, the training rows' places, each once."""
        return [situation.places(training_x).unique(dim=0) for situation in self.situations]

    def factors(self, x: Tensor, known_places: list[Tensor]) -> Tensor:
        """(m, 1 or outputs), for encoded rows (m, D)."""
        logs = x.new_tensor(self.factor, dtype=torch.float64).log().expand(len(x), -1)
        for situation, known in zip(self.situations, known_places, strict=True):
            shares = situation.shares(x, known)[:, None]
            logs = logs + shares * (logs.new_tensor(situation.factor).log() - logs)
        return logs.exp()

    def only(self, place: int) -> "Calibration":
        """For the output that stands at this place."""
        return self._with_factors(lambda factor: factor if len(factor) == 1 else (factor[place],))

    def including(self, y: Tensor) -> "Calibration":
        """For other targets (n, T), which may leave the support, or vary where the first ones were constant."""
        varies = (y.nan_to_num(math.inf).amin(0) < y.nan_to_num(-math.inf).amax(0)).tolist()

        def renewed(factor: tuple[float, ...]) -> tuple[float, ...]:
            return tuple(1.0 if value == CONSTANT_FACTOR and varies[at] else value for at, value in enumerate(factor))

        return replace(self._with_factors(renewed), support=self.support.including(y))

    def _with_factors(self, change: Callable[[tuple[float, ...]], tuple[float, ...]]) -> "Calibration":
        situations = tuple(replace(situation, factor=change(situation.factor)) for situation in self.situations)
        return replace(self, factor=change(self.factor), situations=situations)

    def spec(self) -> dict[str, Any]:
        """As plain data."""
        situations = [_with_sequences(asdict(situation), list) for situation in self.situations]
        return {"factor": list(self.factor), "situations": situations, "support": asdict(self.support)}

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> "Calibration":
        """The inverse of `spec`."""
        situations = tuple(Situation(**_with_sequences(situation, tuple)) for situation in spec["situations"])
        return cls(tuple(spec["factor"]), situations, Support(**spec["support"]))


def _with_sequences(values: Mapping[str, Any], kind: type) -> dict[str, Any]:
    return {key: kind(value) if isinstance(value, list | tuple) else value for key, value in values.items()}


def _check_positive(values: tuple[float, ...]) -> None:
    if not values or not all(0 < value < math.inf for value in values):
        raise InputError(f"A calibration's factors and scales must be positive numbers, not {list(values)}.")
