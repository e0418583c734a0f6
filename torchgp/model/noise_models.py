"""What can be given as `GP(noise=...)`."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import Data, as_inputs, check_count, check_positive
from torchgp.kernels.knots import check_knots, climbed, quantile_knots, ranks
from torchgp.kernels.networks import first_weights, layer_shapes, network
from torchgp.parameters import Parametrized
from torchgp.priors import Normal
from torchgp.runtime.randomness import Random

__all__ = ["StudentT", "Varying"]

_KNOTS = 12
# The prior sizes of a rise from knot to knot, and of the network, in the logarithm of the variance.
_RISE, _GAIN = 0.5, 2.0


class Noise(Parametrized):
    """Gaussian noise of one size. A subclass changes its size from row to row, or its tails."""

    freedom = math.inf
    """The degrees of freedom of Student's t."""

    def adapt(self, x: Tensor) -> None:
        """Settle whatever depends on the training rows."""

    def forward(self, x: Tensor) -> Tensor:
        """The factor on `noise_variance` at rows (..., n, D)."""
        return x.new_ones(x.shape[:-1], dtype=torch.float64)


class _MostlySmall:
    """Student's t with 3 degrees of freedom, up to a constant. It keeps noise smooth, but lets it jump."""

    def log_prob(self, value: Tensor) -> Tensor:
        return -2 * (value.square() / 3).log1p()


class Varying(Noise):
    """Noise whose variance is `noise_variance` · exp(h(x)), with h learnt from the marginal likelihood.

    h is a piecewise-linear function of each column, plus a small network of the columns' ranks for their interactions.
    It starts at 0, has priors that keep it near there, and is flat outside the training rows' range. Where rows repeat
    an input, their scatter tells of h directly. Calling it on rows gives exp(h).

    Args:
        hidden: The widths of the network's layers; none leaves the network out.
        knots: With `rises` and `weights`, what was learnt, as `settings()` gives it.
    """

    _unprinted = ("knots", "rises", "weights")

    def __init__(
        self,
        *,
        hidden: Sequence[int] | int = (16,),
        knots: Value = None,
        rises: Value = None,
        weights: Value = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.hidden = tuple(hidden) if isinstance(hidden, list | tuple) else (hidden,)
        for width in self.hidden:
            check_count("A hidden layer's width", width)
        for name, value in ("knots", knots), ("rises", rises), ("weights", weights):
            self.declare(name, value, shape="any", sign="any", default=0.0)
        self.hyperparameters["knots"].hold()
        self.hyperparameters["rises"].default_prior = _MostlySmall()
        self.hyperparameters["weights"].default_prior = Normal(0.0, 1.0)

    def _shapes(self, columns: int) -> list[tuple[int, int]]:
        """One column has no interactions."""
        return layer_shapes([columns, *self.hidden, 1]) if self.hidden and columns > 1 else []

    @torch.no_grad()
    def adapt(self, x: Tensor) -> None:
        if not x.is_floating_point():
            raise InputError("noise.Varying is a function of numbers, so it cannot go with a kernel on strings.")
        knots, rises, weights = (self.hyperparameters[name] for name in ("knots", "rises", "weights"))
        if knots.unset:
            knots.assign(quantile_knots(x, _KNOTS))
        check_knots(self, knots.value, rises.raw, x.shape[1])
        shapes = self._shapes(x.shape[1])
        if rises.unset:
            rises.restart(torch.zeros_like(knots.value.diff()))
        if weights.unset and shapes:
            weights.restart(first_weights(shapes, len(shapes) - 1, Random(0, weights.raw.device)))
        if shapes and weights.raw.shape != (count := sum(map(math.prod, shapes)),):
            raise InputError(f"{self!r} has {weights.raw.numel()} weights; {x.shape[1]} columns need {count}.")

    def forward(self, x: Data) -> Tensor:
        x = x if isinstance(x, Tensor) and x.ndim > 1 and x.dtype == torch.float64 else as_inputs(x)
        if self.hyperparameters["knots"].unset:
            return super().forward(x)
        knots, rises, columns = self.knots.to(x.device), self.rises.to(x.device), x.shape[-1]
        # Less its mean over the knots, so that `noise_variance` stays the typical level.
        centre = climbed(knots.T, knots, rises).mean(0)
        logs = (climbed(x, knots, rises) - centre).sum(-1) * (_RISE / math.sqrt(columns))
        if shapes := self._shapes(columns):
            layers = list(map(Tensor.reshape, self.weights.to(x.device).split(list(map(math.prod, shapes))), shapes))
            logs = logs + _GAIN * network((ranks(x, knots) - 0.5) * math.sqrt(12), layers)[..., 0]
        return logs.exp()


class StudentT(Noise):
    """Heavy-tailed noise, so that outliers do not drag the fit: Student's t with the squared scale `noise_variance`.

    That is Gaussian noise whose precision has a Gamma-distributed factor in each row. Inference is variational, and so
    approximate: each row gets one weight, the posterior is the exact one given those, and the likelihood is a bound.

    Args:
        freedom: ν, above 2. Fewer degrees of freedom give heavier tails. It does not train.
    """

    def __init__(self, freedom: float = 4.0) -> None:
        super().__init__()
        check_positive("freedom", freedom)
        if freedom <= 2:
            raise InputError(f"freedom must be above 2, or the noise has no variance; it is {freedom}.")
        self.freedom = float(freedom)
