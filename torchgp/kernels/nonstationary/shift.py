"""A jump of the level, at a known place."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import as_numbers
from torchgp.kernels.base import Kernel
from torchgp.operators.fused.symbols import Symbol, Tape
from torchgp.operators.states import StateForm


class Shift(Kernel):
    """k = variance · 1(x ≥ at) · 1(x′ ≥ at): a function that is 0 before `at`, and an unknown constant from there on.

    Of several columns, each must have reached `at`.

    Args:
        at: In the units of x. It does not train.
    """

    batched = takes_any_row = True
    derivatives = 0

    def __init__(self, at: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        place = as_numbers(at, "at")
        if place.ndim or not math.isfinite(place):
            raise InputError(f"at must be one finite number, not {at!r}.")
        self.at = place.item()

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self.unit_features(x1) * self.unit_features(x2).mT

    def unit_symbol(self, x1: Tensor, x2: Tensor, tape: Tape) -> Symbol:
        return tape.pairing("dot", self.unit_features(x1), self.unit_features(x2))

    def unit_coordinates(self, x: Tensor) -> Tensor:
        return x[..., :0]

    def unit_features(self, x: Tensor) -> Tensor:
        return (x >= self.at).all(-1, keepdim=True).to(torch.float64)

    def unit_feature_count(self, dimensions: int) -> int:
        return 1

    def unit_states(self, columns: list[int]) -> StateForm:
        return StateForm.of_features(1, lambda x, _: self.unit_features(x[:, columns]))
