"""The covariance of a blurred function (book, section 4.2.4)."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError, unknown_name
from torchgp.hyperparameter import Value
from torchgp.inputs import check_count
from torchgp.kernels.abilities import random_functions
from torchgp.kernels.base import Kernel, check_part
from torchgp.kernels.combinators.algebra import Product, Sum
from torchgp.kernels.formula import Formula, spread
from torchgp.kernels.networks import Function, call_on_rows, check_function, check_values
from torchgp.kernels.nonstationary.dot_product import Constant, Linear
from torchgp.kernels.random_functions import Functions
from torchgp.kernels.stationary.periodic import Cosine
from torchgp.kernels.stationary.radial import centred
from torchgp.kernels.stationary.scale_mixtures import SquaredExponential
from torchgp.runtime.cholesky import cholesky
from torchgp.runtime.randomness import Random

_WINDOWS = ("gaussian", "box")
_MOST_NODES = 32
_USUAL_EVALUATIONS = 300
_MOST_EVALUATIONS = 100_000


class _Term(NamedTuple):
    """scale · kernel(view(x), view(x')). With a `width`, in the view's columns, it has still to be blurred."""

    scale: Tensor | float
    kernel: Formula
    view: Callable[[Tensor], Tensor]
    width: Tensor | None = None


class Convolved(Kernel):
    """k(x, x') = ∬ h(x, z) kernel(z, z') h(x', z') dz dz': the covariance of g(x) = ∫ h(x, z) f(z) dz.

    It is in closed form for constant, linear and cosine kernels, for the squared exponential under a Gaussian window,
    and for sums and multiples of these. Otherwise g is a weighted sum of f over a grid. That is a valid covariance for
    any grid, and near the integral if the grid's step is short beside the kernel's lengthscale.

    Args:
        width: In the units of x; shared or per column.
        window: "gaussian", of standard deviation `width`; "box", the mean over x ± width; or h itself, a module or
            function from rows x and z, both (n, D), to (n,), which is integrated over x ± width.
        nodes: The grid's points in each column. Unset, as many, from 2 to 32, as 300 evaluations of `kernel` allow.
    """

    has_variance = False
    batched = True

    def __init__(
        self,
        kernel: Kernel,
        width: Value = None,
        *,
        window: str | Function = "gaussian",
        nodes: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.kernel = check_part(self, kernel)
        self.nodes = nodes
        if isinstance(window, str) and window not in _WINDOWS:
            raise unknown_name("window", window, _WINDOWS)
        self.window = window if isinstance(window, str) else check_function("window", window)
        if nodes is not None:
            check_count("nodes", nodes, 2)
        self.declare("width", width, shape="columns")

    @cached_property
    def stationary(self) -> bool:  # type: ignore[override]
        return self.kernel.stationary and isinstance(self.window, str)

    def parts(self) -> list[Formula]:
        return [self.kernel]

    def _terms(self, x: Tensor) -> list[_Term]:
        whole = _Term(1.0, self.kernel, lambda rows: rows, self.width.to(x.device).expand(x.shape[-1]))
        return list(_simplified(whole, self.window)) if isinstance(self.window, str) else [whole]

    def _grid(self, term: _Term, width: Tensor, lags: bool = False) -> tuple[Tensor, Tensor]:
        """Offsets (Q, D) over the columns that the term sees, and their weights; with `lags`, their differences'."""
        named = isinstance(self.window, str)
        seen = term.kernel.positions(len(width)) if named else list(range(len(width)))

        def cost(nodes: int) -> int:
            return (2 * nodes - 1 if named and term.kernel.stationary else nodes**2) ** len(seen)

        nodes = self.nodes or max(n for n in range(2, _MOST_NODES + 1) if n == 2 or cost(n) <= _USUAL_EVALUATIONS)
        if cost(nodes) > _MOST_EVALUATIONS:
            raise InputError(
                f"Blurring {term.kernel!r} over {len(seen)} column(s) takes {cost(nodes):,} evaluations of it for "
                "each entry. Use fewer nodes or columns, or a SquaredExponential, which has a closed form."
            )
        step, weights = _rule(nodes, self.window == "gaussian")
        weights = np.convolve(weights, weights) if lags else weights
        places = np.indices([len(weights)] * len(seen)).reshape(len(seen), -1).T
        offsets = np.zeros((len(places), len(width)))
        offsets[:, seen] = step * (places - (len(weights) - 1) / 2)
        return width.new_tensor(offsets) * width, width.new_tensor(weights[places].prod(1))

    def _nodes(self, term: _Term, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The rows (..., n, D) at which f is taken, each with its weights (..., n, 1)."""
        ones = torch.ones_like(x[..., :1])
        x = term.view(x)
        if term.width is None:
            return [(x, ones)]
        nodes = [(x + offset, weight * ones) for offset, weight in zip(*self._grid(term, term.width), strict=True)]
        if isinstance(self.window, str):
            return nodes
        return [(z, weight * (2 * term.width).prod() * call_on_rows(self.window, x, z)) for z, weight in nodes]

    def _pieces(self, term: _Term, x1: Tensor, x2: Tensor) -> Iterator[Tensor]:
        if term.kernel.stationary and isinstance(self.window, str):
            a, b = map(term.view, centred(x1, x2))
            if term.width is None:
                yield term.kernel.dense(a, b)
            else:  # On an even grid, many pairs of nodes share a lag.
                for lag, weight in zip(*self._grid(term, term.width, lags=True), strict=True):
                    yield weight * term.kernel.dense(a + lag, b)
            return
        others = self._nodes(term, x2)
        for a, left in self._nodes(term, x1):
            yield left * sum(term.kernel.dense(a, b) * right.mT for b, right in others)

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        pieces = (term.scale * piece for term in self._terms(x1) for piece in self._pieces(term, x1, x2))
        return sum(pieces, next(pieces))

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return self.kernel.coordinates(x)

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        terms = [(term, random_functions(term.kernel, term.view(x), count, random)) for term in self._terms(x)]

        def values(rows: Tensor) -> Tensor:
            pieces = (term.scale**0.5 * f(z) * weight.T for term, f in terms for z, weight in self._nodes(term, rows))
            return sum(pieces, next(pieces))

        return values

    def validate(self, x: Tensor, widen: bool = False) -> None:
        super().validate(x, widen)
        x = self.select(x).flatten(0, -2)
        if not isinstance(self.window, str):
            check_values("The window", lambda rows: call_on_rows(self.window, rows, rows), x)  # type: ignore[arg-type]
        for term in self._terms(x) if len(x) else ():
            reached = [z for z, _ in self._nodes(term, torch.stack(x.aminmax(dim=0)))]
            term.kernel.validate(torch.cat(reached).detach())

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        self.hyperparameters["width"].suggest(spread(x) / 10)


def _rule(nodes: int, gaussian: bool) -> tuple[float, np.ndarray]:
    """The step, in widths, and the weights of an even grid for one column."""
    if not gaussian:
        return 2 / nodes, np.full(nodes, 1 / nodes)
    places = np.arange(nodes) - (nodes - 1) / 2
    # This step loses as little between the nodes as beyond them. It is then mended to give the exact variance.
    weights = np.exp(-math.pi * places**2 / nodes)
    weights /= weights.sum()
    return 1 / math.sqrt(weights @ places**2), weights


def _simplified(term: _Term, window: str) -> Iterator[_Term]:
    """Terms that sum to the blurred `term`, in closed form wherever there is one."""
    scale, kernel, view, width = term
    assert width is not None
    varying = [part for part in kernel.parts() if type(part) is not Constant]
    if type(kernel) is Sum or (type(kernel) is Product and len(varying) == 1):
        if type(kernel) is Product:
            scale = math.prod((part.variance for part in kernel.parts() if part not in varying), start=scale)
        for part in kernel.parts() if type(kernel) is Sum else varying:
            yield from _simplified(_Term(scale, part, lambda x: kernel.select(view(x)), kernel.select(width)), window)
    elif type(kernel) in (Constant, Linear):
        yield _Term(scale, kernel, view)
    elif type(kernel) is Cosine:
        cycles = kernel.select(width) / kernel.period
        gains = (2 * cycles).sinc() if window == "box" else (-2 * (math.pi * cycles) ** 2).exp()
        yield _Term(scale * gains.prod() ** 2, kernel, view)
    elif type(kernel) is SquaredExponential and window == "gaussian":
        # The blur's covariance adds, twice, to the unit one of the kernel's own coordinates.
        blur = kernel.unit_coordinates(kernel.select(torch.diag(width)))
        root = cholesky(torch.diag(torch.ones_like(blur[0])) + 2 * blur.T @ blur, "The blurred metric")
        unit = SquaredExponential(1.0).requires_grad_(False)
        yield _Term(
            scale * kernel.variance / root.diagonal().prod(),
            unit,
            lambda x: kernel.unit_coordinates(kernel.select(view(x))) @ root.inverse().T,
        )
    else:
        yield term
