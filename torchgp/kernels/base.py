"""The base class of all kernels."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from torchgp.errors import InputError, unknown_name
from torchgp.inputs import Data, as_inputs, check_count, column_names, device_of
from torchgp.kernels.random_functions import Functions, averaged, weighted_features
from torchgp.kernels.smoothness import measure_differentiability
from torchgp.operators.distances import ALL, Index, take
from torchgp.operators.tiled import Against, KernelOperator, Tiles
from torchgp.parameters import Bounds, Hyperparameter, Parametrized, Value, _brief, snapshot
from torchgp.runtime.randomness import Random

Amplitudes = list[tuple[Hyperparameter, float]]


def spread(x: Tensor) -> Tensor:
    """Each column's standard deviation; for a constant column its magnitude, or 1 if that is zero.

    It is capped at the range of the middle nine tenths, so that a few wild values do not set it.
    """
    std, size, tail = x.std(0, correction=0), x.abs().amax(0), len(x) // 20
    middle = x.kthvalue(len(x) - tail, 0).values - x.kthvalue(tail + 1, 0).values
    std = std.where(middle <= 1e-12 * size, std.minimum(middle))
    return std.where(std > 1e-14 * size, size.where(size > 0, 1.0))


def scaled(tile: Tensor, factor: Tensor) -> Tensor:
    """`tile · factor`, in place unless autograd needs the tile."""
    return (
        tile * factor if tile.requires_grad or (factor.requires_grad and torch.is_grad_enabled()) else tile.mul_(factor)
    )


class Kernel(Parametrized):
    """A covariance function, k(x, x') = variance · evaluate(x[columns], x'[columns]).

    A new kernel overrides `evaluate`, and calls `declare` in its constructor for each hyperparameter. Methods that
    begin with `unit_` see the chosen columns only, and leave out the variance; they are there to be overridden for
    speed. Their namesakes without the prefix are what operators call.

    Args:
        variance: The factor in front, in y's units squared.
        columns: The input columns that the kernel sees, by position or by a data frame's names. None is all.
        fixed: The names of hyperparameters that do not train.
        bounds: (low, high) for any hyperparameter, by name.
        priors: A density from `torchgp.priors` for any hyperparameter, by name.
    """

    takes_text = False
    """Whether rows are strings, encoded by `inputs.encode_text`."""
    batched = False
    """Whether `evaluate` takes leading batch dimensions itself."""
    stationary = False
    """Whether k depends on x − x' alone."""
    has_variance = True
    """False for kernels built from others, whose parts carry the amplitude."""
    derivatives: float | None = None
    """How many mean-square derivatives samples have; None leaves it to the kernel's parts, or to a measurement."""

    def __init__(
        self,
        *,
        variance: Value = None,
        columns: Sequence[int | str] | int | str | None = None,
        fixed: Iterable[str] = (),
        bounds: Bounds | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(fixed=fixed, bounds=bounds, priors=priors)
        self.columns = None if columns is None else _checked_columns(columns)
        self.input_names: tuple[str, ...] | None = None
        if self.has_variance:
            self.declare("variance", variance)
        elif variance is not None:
            raise InputError(f"{type(self).__name__} has no variance of its own; give one to the kernels in it.")

    # What a subclass defines.

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The (n, m) tile between float64 rows `x1` (n, D) and `x2` (m, D), at unit variance."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(x1, x2).")

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        """Work done once for all rows goes here. Tiles are new tensors, in float64 or in `dtype`."""

        def tile(rows: Index, columns: Index) -> Tensor:
            a, b = take(x1, rows), take(x2, columns)
            values = self.evaluate(a, b) if self.batched or a.ndim == 2 else self._evaluate_batch(a, b)
            if values.shape != (*a.shape[:-1], b.shape[-2]):
                raise InputError(
                    f"{type(self).__name__}.evaluate returned shape {tuple(values.shape)} "
                    f"for {a.shape[-2]} and {b.shape[-2]} rows."
                )
            # Callers overwrite tiles, and this one may be a view of the inputs or of a parameter.
            return values.to(
                torch.float64, copy=values._is_view() or values.is_leaf, memory_format=torch.contiguous_format
            )

        return tile

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        """`unit_tiles` as a function of `x1`. Override this one instead where work on `x2` can serve many calls."""
        return lambda x1: self.unit_tiles(x1, x2, dtype)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, 1, x.shape[-1])
        return self.unit_against(rows, torch.float64)(rows)(ALL, ALL).reshape(x.shape[:-1])

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return None

    def unit_features(self, x: Tensor) -> Tensor:
        raise InputError(f"{type(self).__name__} has no finite feature map.")

    def unit_feature_count(self, dimensions: int) -> int | None:
        return None

    def unit_random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        width = self.unit_feature_count(x.shape[-1])
        if width is None:
            raise InputError(
                f"{type(self).__name__} has neither finite nor random features, so its samples cannot be functions. "
                "Use posterior.sample(x, count), which draws exact samples at given rows."
            )
        return weighted_features(self.unit_features, width, count, random)

    def learn_inputs(self, x: Tensor) -> None:
        """Fix whatever depends on the training rows, such as a vocabulary, unless it is fixed already."""

    def check_inputs(self, x: Tensor) -> None:
        """Raise an `InputError` if the kernel is not valid on these (chosen) columns."""

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        """Call `suggest` on each hyperparameter but the variance, from the chosen columns and the centred targets."""

    def _evaluate_batch(self, a: Tensor, b: Tensor) -> Tensor:
        flat = a.flatten(0, -3), b.flatten(0, -3)
        if not len(flat[0]):
            return a.new_zeros(*a.shape[:-1], b.shape[-2], dtype=torch.float64)
        try:
            tiles = torch.vmap(self.evaluate)(*flat)
        except RuntimeError:  # vmap cannot follow branches on values, or calls into NumPy.
            tiles = torch.stack([self.evaluate(*pair) for pair in zip(*flat, strict=True)])
        return tiles.unflatten(0, a.shape[:-2])

    # What operators, solvers and the trainer call. Inputs are checked tensors, with or without batch dimensions.

    def positions(self, dimensions: int) -> list[int]:
        """Which of `dimensions` input columns the kernel sees."""
        positions = []
        for column in range(dimensions) if self.columns is None else self.columns:
            if isinstance(column, str):
                if self.input_names is None:
                    raise InputError(f"columns names {column!r}, but x has no names. Pass a data frame, or positions.")
                if column not in self.input_names:
                    raise unknown_name("column", column, self.input_names)
                column = self.input_names.index(column)
            if not -dimensions <= column < dimensions:
                raise InputError(f"{type(self).__name__} uses column {column}, but x has {dimensions} column(s).")
            positions.append(column % dimensions)
        return positions

    def select(self, x: Tensor) -> Tensor:
        return x if self.columns is None else x[..., self.positions(x.shape[-1])]

    def tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype = torch.float64) -> Tiles:
        """A function from indices into `x1` and `x2` to a new tile. Indices of shape (B, m) give B tiles."""
        return self.against(x2, dtype)(x1)

    def against(self, x2: Tensor, dtype: torch.dtype = torch.float64) -> Against:
        """`tiles` as a function of `x1`, valid while the hyperparameters stay as they are."""
        unit_against = self.unit_against(self.select(x2), dtype)
        variance = self.variance if self.has_variance else None

        def tiles(x1: Tensor) -> Tiles:
            unit = unit_against(self.select(x1))
            if variance is None:
                return lambda rows, columns: unit(rows, columns).to(dtype)
            return lambda rows, columns: scaled(unit(rows, columns), variance).to(dtype)

        return tiles

    def dense(self, x1: Tensor, x2: Tensor) -> Tensor:
        """All of k(x1, x2) as one tile, under autograd. Rounding depends on where `x2` lies, never on `x1`."""
        return self.tiles(x1, x2)(ALL, ALL)

    def diagonal(self, x: Tensor) -> Tensor:
        """k(x, x) for each row."""
        unit = self.unit_diagonal(self.select(x))
        return unit * self.variance if self.has_variance else unit

    def coordinates(self, x: Tensor) -> Tensor | None:
        """The rows in a space where near means strongly correlated, for neighbour search; None if there is none."""
        return self.unit_coordinates(self.select(x))

    def feature_count(self, dimensions: int) -> int | None:
        """The width of `features` for inputs with `dimensions` columns; None if there is no finite map."""
        return self.unit_feature_count(len(self.positions(dimensions)))

    def features(self, x: Tensor) -> Tensor:
        """φ(x), with k(x, x') = φ(x) · φ(x') (book, 2.12)."""
        unit = self.unit_features(self.select(x))
        return unit * self.variance.sqrt() if self.has_variance else unit

    def random_functions(self, x: Tensor, count: int, random: Random) -> Functions:
        """`count` independent functions with mean 0 and this covariance, which need not be Gaussian."""
        unit = self.unit_random_functions(self.select(x), count, random)
        scale = self.variance.sqrt() if self.has_variance else 1.0
        return lambda rows: unit(self.select(rows)) * scale

    def sample_prior(self, x: Tensor, count: int, random: Random, *, features: int = 1024) -> Functions:
        """`count` prior samples, as one differentiable function from rows (m, D) to values (count, m).

        `x` are the training rows. Samples of a small finite feature map are exact. Any other has the exact mean and
        covariance, and is as nearly Gaussian as an average of `features` independent terms.
        """
        check_count("features", features)
        kernel = snapshot(self).requires_grad_(False)
        width = kernel.feature_count(x.shape[-1])
        if width is not None and width <= 4 * features:
            return weighted_features(kernel.features, width, count, random)
        return averaged(lambda total: kernel.random_functions(x, total, random), count, features)

    def adapt(self, x: Data) -> None:
        """Fix what depends on the training rows, such as IDF weights, on `x`. Later calls change nothing."""
        x = self.select(x if isinstance(x, Tensor) else as_inputs(x, text=self.takes_text))
        self.learn_inputs(x)
        for part in self.parts():
            part.adapt(x)

    def name_inputs(self, names: tuple[str, ...] | None) -> None:
        """Tell the kernel what its input's columns are called."""
        if names is not None:
            self.input_names = names
            seen = tuple(names[position] for position in self.positions(len(names)))
            for part in self.parts():
                part.name_inputs(seen)

    def known_order(self, x: Data) -> tuple[str, ...] | None:
        """A data frame's column names; in the order that the kernel has learnt them, if it has met the same ones."""
        names = column_names(x)
        return self.input_names if names and set(names) == set(self.input_names or ()) else names

    def parts(self) -> list["Kernel"]:
        """The kernels inside this one that see the same rows as it does."""
        return []

    def validate(self, x: Tensor, widen: bool = False) -> None:
        """Check that the kernel fits these inputs. With `widen`, unset per-column values get one entry a column."""
        x = self.select(x)
        self.check_shapes(x, widen)
        self.check_inputs(x)
        for part in self.parts():
            part.validate(x, widen)

    def check_shapes(self, x: Tensor, widen: bool) -> None:
        for name, parameter in self.hyperparameters.items():
            if parameter.shape != "columns" or parameter.raw.shape == x.shape[-1:]:
                continue
            if parameter.unset and (widen or parameter.raw.ndim):
                shared = parameter.start.flatten()[0]
                parameter.restart(shared.repeat(x.shape[-1]) if widen else shared)
            elif parameter.raw.ndim:
                raise InputError(
                    f"{type(self).__name__} has {len(parameter.raw)} values of {name}, but sees {x.shape[-1]} "
                    "column(s). Give one number, or one for each column."
                )

    def start_from(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        """Give unset hyperparameters values from the data, so that k(x, x) is about `variance`, or 1 if None."""
        x = self.select(x)
        self.suggest_start(x, y)
        self.start_parts(x, y, variance)
        if self.has_variance:
            typical = self.unit_diagonal(x).mean().item()
            self.hyperparameters["variance"].suggest((variance or 1.0) / (typical if typical > 0 else 1.0))

    def start_parts(self, x: Tensor, y: Tensor, variance: float | None) -> None:
        for part in self.parts():
            part.start_from(x, y, None if self.has_variance else variance)

    def amplitudes(self) -> Amplitudes | None:
        """Pairs (θ, p) such that multiplying each θ by cᵖ multiplies the kernel by c; None if a θ is fixed."""
        if not self.has_variance:
            parts = self.parts()
            return parts[0].amplitudes() if len(parts) == 1 else None
        variance = self.hyperparameters["variance"]
        return [(variance, 1.0)] if variance.trainable else None

    def redundant(self) -> list[Hyperparameter]:
        """Amplitudes that training holds still, because another one does the same."""
        return [parameter for part in self.parts() for parameter in part.redundant()]

    # What users call.

    def differentiability(self) -> float:
        """How many mean-square derivatives samples have (book, 4.4): 0, 1, 2, … or infinity.

        Combined kernels give that of their roughest part. A kernel that states none is measured, up to 3.
        """
        if self.derivatives is not None:
            return self.derivatives
        if parts := self.parts():
            return min(part.differentiability() for part in parts)
        return 0 if self.takes_text else measure_differentiability(self)

    def forward(self, x1: Data, x2: Data = None) -> KernelOperator:
        """The lazy matrix k(x1, x2), or k(x1, x1). Later changes to the kernel or the inputs do not reach it."""
        names = self.known_order(x1)
        self.name_inputs(names)
        first = as_inputs(x1, text=self.takes_text, names=names)
        second = None if x2 is None else as_inputs(x2, device_of(x1), text=self.takes_text, names=names)
        if second is not None and not self.takes_text and second.shape[1] != first.shape[1]:
            raise InputError(f"x1 has {first.shape[1]} column(s) but x2 has {second.shape[1]}.")
        self.adapt(first)
        for x in (first,) if second is None else (first, second):
            self.validate(x)
        return self.operator(first, second)

    def operator(self, x1: Tensor, x2: Tensor | None = None) -> KernelOperator:
        """`forward`, for inputs that are checked already."""
        from torchgp.kernels.structure import operator_for

        return operator_for(self, x1, x2)

    def _combine(self, kind: str, other: Any, swap: bool = False) -> "Kernel":

        from torchgp.kernels.combinators import algebra as composite

        if not isinstance(other, Kernel | Real) and not (isinstance(other, Tensor) and other.ndim == 0):
            return NotImplemented
        if kind == "Sum" and not isinstance(other, Kernel) and other == 0:  # Where the built-in `sum` starts.
            return self
        return composite.combine(getattr(composite, kind), *((other, self) if swap else (self, other)))

    def __add__(self, other: "Kernel | float") -> "Kernel":
        return self._combine("Sum", other)

    def __radd__(self, other: float) -> "Kernel":
        return self._combine("Sum", other, swap=True)

    def __mul__(self, other: "Kernel | float") -> "Kernel":
        return self._combine("Product", other)

    def __rmul__(self, other: float) -> "Kernel":
        return self._combine("Product", other, swap=True)

    def __pow__(self, exponent: int) -> "Kernel":
        from torchgp.kernels.combinators.algebra import Power

        return Power(self, exponent)


def check_part(owner: Kernel, kernel: Any, *, text: bool = False) -> Kernel:
    """`kernel`, if it is one that `owner` can be built on; `text` admits kernels on strings."""
    if not isinstance(kernel, Kernel) or (kernel.takes_text and not text):
        raise InputError(f"{type(owner).__name__} takes a kernel{'' if text else ' on numbers'}, not {kernel!r}.")
    return kernel


def repr_without(module: Parametrized, *hidden: str) -> str:
    """The usual `repr`, less the settings that are too long to read."""
    shown = (f"{key}={_brief(value)}" for key, value in module.settings().items() if key not in hidden)
    return f"{type(module).__name__}({', '.join(shown)})"


def _checked_columns(columns: Any) -> tuple[int | str, ...]:
    listed = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else list(columns)
    listed = [column.item() if hasattr(column, "item") else column for column in listed]
    valid = all(isinstance(column, Integral | str) and not isinstance(column, bool) for column in listed)
    if not listed or not valid or len(set(listed)) < len(listed):
        raise InputError(f"columns must be one or more distinct positions or names, not {columns!r}.")
    return tuple(listed)
