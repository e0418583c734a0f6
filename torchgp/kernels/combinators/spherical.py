"""A kernel on the surface of a sphere."""

import re
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import check_positive
from torchgp.kernels.base import Kernel
from torchgp.kernels.combinators.warped import OnNewInputs
from torchgp.kernels.formula import seen_columns
from torchgp.parameters import hyperparameters_of
from torchgp.tables.suspects import words_of


class Spherical(OnNewInputs):
    """`kernel` of the chordal distance between places given as longitude and latitude, in degrees.

    The chord is the straight line through the sphere, 2 radius sin(angle / 2), so any kernel that is valid in three
    dimensions serves. Longitudes may run over any range. A lengthscale is one number, in the radius's units.

    Args:
        radius: 1 by default; 6371 gives lengthscales in kilometres on the earth.
        latitude_first: The order of the two columns. By default their names tell it, or else longitude is first.
    """

    _learnt = ("input_names", "flipped")

    def __init__(
        self, kernel: Kernel, *, radius: float = 1.0, latitude_first: bool | None = None, **options: Any
    ) -> None:
        super().__init__(kernel, **options)
        check_positive("radius", radius)
        self.radius = float(radius)
        self.latitude_first = latitude_first
        self.flipped = latitude_first
        for parameter in hyperparameters_of(kernel).values():
            if parameter.name == "lengthscale" and not parameter.raw.ndim:
                parameter.shape = "scalar"  # One for each axis of space would not be a function of the distance.

    def name_inputs(self, names: tuple[str, ...] | None) -> None:
        # A kernel from a state_dict has met its names already, and keeps the order that it was trained with.
        are_new = names != self.input_names
        super().name_inputs(names)
        if names is not None and are_new and self.latitude_first is None:
            axes = [_axis_of(name) for name in seen_columns(self, names)]
            self.flipped = axes in (["lat", "lon"], ["lat", None], [None, "lon"])

    def _ordered(self, x: Tensor) -> Tensor:
        return x.flip(-1) if self.flipped else x

    def new_inputs(self, x: Tensor) -> Tensor:
        x = self._ordered(x)
        longitude = x[..., 0].remainder(360).deg2rad()
        latitude = x[..., 1].deg2rad()
        ring = latitude.cos()
        return self.radius * torch.stack([ring * longitude.cos(), ring * longitude.sin(), latitude.sin()], -1)

    def learn_inputs(self, x: Tensor) -> None:
        self.check_inputs(x)
        super().learn_inputs(x)

    def check_inputs(self, x: Tensor) -> None:
        if x.shape[-1] != 2:
            raise InputError(
                f"Spherical takes longitude and latitude, but sees {x.shape[-1]} column(s). Give columns=."
            )
        latitudes = self._ordered(x)[..., 1]
        outside = latitudes.abs() > 90
        if outside.any():
            raise InputError(
                f"Spherical's latitude must be from -90 to 90, but it holds {latitudes[outside][0]:g}. "
                "Unless the columns' names say otherwise, the longitude comes first."
            )


def _axis_of(name: str) -> str | None:
    for word in words_of(name):
        if re.fullmatch(r"x?lat[sd]?\d*|\w*latitud\w*", word):
            return "lat"
        if re.fullmatch(r"x?(long?|lng)[sd]?\d*|\w*longitud\w*", word):
            return "lon"
    return None
