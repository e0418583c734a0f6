"""A kernel on the surface of a sphere."""

from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import check_positive
from torchgp.kernels.base import Kernel
from torchgp.kernels.combinators.warped import OnNewInputs
from torchgp.parameters import hyperparameters_of


class Spherical(OnNewInputs):
    """`kernel` of the chordal distance between places given as longitude and latitude, in degrees and in that order.

    The chord is the straight line through the sphere, 2 radius sin(angle / 2), so any kernel that is valid in three
    dimensions serves. Longitudes may run over any range. A lengthscale is one number, in the radius's units.

    Args:
        radius: 1 by default; 6371 gives lengthscales in kilometres on the earth.
    """

    def __init__(self, kernel: Kernel, *, radius: float = 1.0, **options: Any) -> None:
        super().__init__(kernel, **options)
        check_positive("radius", radius)
        self.radius = float(radius)
        for one in hyperparameters_of(kernel).values():
            if one.name == "lengthscale" and not one.raw.ndim:
                one.shape = "scalar"  # One for each axis of space would not be a function of the distance.

    def new_inputs(self, x: Tensor) -> Tensor:
        longitude, latitude = x[..., 0].remainder(360).deg2rad(), x[..., 1].deg2rad()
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
        if (outside := x[..., 1].abs() > 90).any():
            raise InputError(
                f"Spherical's second column is the latitude, from -90 to 90, but it holds {x[..., 1][outside][0]:g}. "
                "The longitude comes first."
            )
