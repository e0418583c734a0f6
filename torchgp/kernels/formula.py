"""The part of a kernel that every other part relies on: its formula, its columns, and the kernels inside it."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgp.errors import InputError, unknown_name
from torchgp.hyperparameter import Value
from torchgp.inputs import Data, as_inputs, column_names
from torchgp.kernels.smoothness import measure_differentiability
from torchgp.operators.covariance import Against, Tiles
from torchgp.operators.distances import ALL, Index, take
from torchgp.parameters import Bounds, Parametrized, snapshot
from torchgp.runtime.devices import CPU
from torchgp.user_code import is_built_in

Column = TypeVar("Column", int, str)

# What a class says about its formula. It may not hold for a subclass that has another.
_CLAIMS = (
    *("unit_tiles", "unit_against", "unit_diagonal", "batched", "stationary", "derivatives", "differentiability"),
    *("unit_profile", "horizon", "draw_frequencies", "smooth", "compact", "valid_in_every_dimension"),
)
_FORMULAS = ("evaluate", "profile", "unit_profile")


def spread(x: Tensor) -> Tensor:
    """Each column's standard deviation; for a constant column its magnitude, or 1 if that is zero.

    It is capped at the range of the middle nine tenths, so that a few wild values do not set it.
    """
    std = x.std(0, correction=0)
    size = x.abs().amax(0)
    tail = len(x) // 20
    middle = x.kthvalue(len(x) - tail, 0).values - x.kthvalue(tail + 1, 0).values
    std = std.where(middle <= 1e-12 * size, std.minimum(middle))
    return std.where(std > 1e-14 * size, size.where(size > 0, 1.0))


def scaled(tile: Tensor, factor: Tensor) -> Tensor:
    """`tile · factor`, in place unless autograd needs the tile."""
    is_needed = tile.requires_grad or (factor.requires_grad and torch.is_grad_enabled())
    return tile * factor if is_needed else tile.mul_(factor)


def still_holds(kernel: "Formula", name: str) -> bool:
    """False if `kernel` inherits `name` from a built-in class whose formula it has replaced."""
    classes = type(kernel).__mro__
    if is_built_in(classes[0]):
        return True
    place = next(place for place, base in enumerate(classes) if name in vars(base))
    return not _replaces(classes[:place], classes[place], name)


def _replaces(subclasses: Iterable[type], owner: Any, name: str) -> bool:
    if owner is Formula or not is_built_in(owner):
        return False
    hooks = {hook for hook in _FORMULAS if hook in dir(owner)} - set(vars(owner).get("_leaves_open", ()))
    if name in ("unit_against", "unit_diagonal"):
        hooks.add("unit_tiles")
    return any(not is_built_in(subclass) and hooks & set(vars(subclass)) for subclass in subclasses)


class Formula(Parametrized):
    """`Kernel`, which documents it, without the calls that need other kernels or optional abilities."""

    takes_text = False
    """Whether rows are strings, encoded by `inputs.encode_text`."""
    batched = False
    """Whether `evaluate` takes leading batch dimensions itself."""
    stationary = False
    """Whether k depends on x − x' alone."""
    takes_any_row = False
    """Whether `validate` looks at the number of columns alone, apart from what the kernel's parts look at."""
    has_variance = True
    """False for kernels built from others, whose parts carry the amplitude."""
    derivatives: float | None = None
    """How many mean-square derivatives samples have; None leaves it to the kernel's parts, or to a measurement."""

    _learnt: ClassVar[tuple[str, ...]] = ("input_names",)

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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_built_in(cls):
            if "evaluate" not in vars(cls) and {"unit_tiles", "unit_against"} & set(vars(cls)):
                cls.evaluate = _evaluate_as(cls)  # type: ignore[method-assign]
            return
        for name in _CLAIMS:
            owners = [(place, base) for place, base in enumerate(cls.__mro__) if name in vars(base)]
            valid = [base for place, base in owners if not _replaces(cls.__mro__[:place], base, name)]
            if valid and valid[0] is not owners[0][1]:
                setattr(cls, name, vars(valid[0])[name])

    # What a subclass defines.

    def evaluate(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The (n, m) tile between float64 rows `x1` (n, D) and `x2` (m, D), at unit variance."""
        raise NotImplementedError(f"{type(self).__name__} must define evaluate(x1, x2).")

    def unit_tiles(self, x1: Tensor, x2: Tensor, dtype: torch.dtype) -> Tiles:
        """Work done once for all rows goes here. Tiles are new tensors, in float64 or in `dtype`."""

        def tile(rows: Index, columns: Index) -> Tensor:
            a = take(x1, rows).clone()  # `evaluate` may work in place.
            b = take(x2, columns).clone()
            values = self.evaluate(a, b) if self.batched or a.ndim == 2 else self._evaluate_batch(a, b)
            if values.shape != (*a.shape[:-1], b.shape[-2]):
                raise InputError(
                    f"{type(self).__name__}.evaluate returned shape {tuple(values.shape)} "
                    f"for {a.shape[-2]} and {b.shape[-2]} rows."
                )
            # Callers overwrite tiles, and this one may be a view of the inputs or of a parameter.
            return values.to(torch.float64, copy=True, memory_format=torch.contiguous_format)

        return tile

    def unit_against(self, x2: Tensor, dtype: torch.dtype) -> Against:
        """`unit_tiles` as a function of `x1`. Override this one instead where work on `x2` can serve many calls."""
        return lambda x1: self.unit_tiles(x1, x2, dtype)

    def unit_diagonal(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, 1, x.shape[-1])
        return self.unit_against(rows, torch.float64)(rows)(ALL, ALL).reshape(x.shape[:-1])

    def unit_coordinates(self, x: Tensor) -> Tensor | None:
        return None

    def learn_inputs(self, x: Tensor) -> None:
        """Fix whatever depends on the training rows, such as a vocabulary, unless it is fixed already."""

    def check_inputs(self, x: Tensor) -> None:
        """Raise an `InputError` if the kernel is not valid on these (chosen) columns."""

    def suggest_start(self, x: Tensor, y: Tensor) -> None:
        """Call `suggest` on each hyperparameter but the variance, from the chosen columns and the centred targets."""

    def parts(self) -> list["Formula"]:
        """The kernels inside this one that see the same rows as it does."""
        return []

    def differentiability(self) -> float:
        """How many mean-square derivatives samples have (book, 4.4): 0, 1, 2, … or infinity.

        Combined kernels give that of their roughest part. A kernel that states none is measured, up to 3.
        """
        if self.derivatives is not None:
            return self.derivatives
        if self.parts() and still_holds(self, "parts"):
            return min(part.differentiability() for part in self.parts())
        if self.takes_text:
            return 0
        trial = snapshot(self, CPU)
        return measure_differentiability(trial.dense, trial.validate)

    def _evaluate_batch(self, a: Tensor, b: Tensor) -> Tensor:
        flat = a.flatten(0, -3), b.flatten(0, -3)
        if not len(flat[0]):
            return a.new_zeros(*a.shape[:-1], b.shape[-2], dtype=torch.float64)
        # Under vmap, built-in kernels cannot tell that a gradient is wanted. Nor can it follow branches, or NumPy.
        inherits = any(
            is_built_in(base) and "evaluate" in vars(base) for base in type(self).__mro__ if base is not Formula
        )
        if not inherits and sum(isinstance(part, Formula) for part in self.modules()) == 1:
            with contextlib.suppress(RuntimeError):
                return torch.vmap(self.evaluate)(*flat).unflatten(0, a.shape[:-2])
        if a.shape[-2] == b.shape[-2] == 1:  # Single entries are the diagonals of a few tiles.
            pairs = zip(*(rows[:, 0].split(32) for rows in flat), strict=True)
            entries = torch.cat([self.evaluate(*map(Tensor.clone, pair)).diagonal() for pair in pairs])
            return entries.view(*a.shape[:-1], 1)
        return torch.stack([self.evaluate(*pair) for pair in zip(*flat, strict=True)]).unflatten(0, a.shape[:-2])

    # What operators and solvers call. Inputs are checked tensors, with or without batch dimensions.

    def positions(self, dimensions: int) -> list[int]:
        """Which of `dimensions` input columns the kernel sees."""
        positions = []
        for column in range(dimensions) if self.columns is None else self.columns:
            if isinstance(column, str):
                if self.input_names is None:
                    raise InputError(f"columns names {column!r}, but x has no names. Pass a data frame, or positions.")
                if column not in self.input_names:  # A category stands for all its indicators.
                    indicators = [place for place, name in enumerate(self.input_names) if name.startswith(f"{column}=")]
                    if not indicators:
                        raise unknown_name("column", column, self.input_names)
                    positions += indicators
                    continue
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

    # Meeting data.

    def name_inputs(self, names: tuple[str, ...] | None) -> None:
        """Tell the kernel what its input's columns are called."""
        if names is not None:
            self.input_names = names
            seen = tuple(seen_columns(self, names))
            for part in self.parts():
                part.name_inputs(seen)

    def adapt(self, x: Data) -> None:
        """Fix what depends on the training rows, such as IDF weights, on `x`. Later calls change nothing."""
        x = self.select(x if isinstance(x, Tensor) and x.ndim > 1 else named_rows(self, x))
        self.learn_inputs(x)
        for part in self.parts():
            part.adapt(x)

    def validate(self, x: Tensor, widen: bool = False) -> None:
        """Check that the kernel fits these inputs. With `widen`, unset per-column values get one entry a column."""
        x = self.select(x)
        check_shapes(self, x, widen)
        self.check_inputs(x)
        for part in self.parts():
            part.validate(x, widen)


def seen_columns(kernel: Formula, columns: Sequence[Column]) -> list[Column]:
    """Which of the data's columns, by number or by name, a kernel sees if it is given these."""
    return [columns[position] for position in kernel.positions(len(columns))]


def checks_rows(kernel: Formula) -> bool:
    """Whether `validate` may refuse a row that has the right number of columns."""
    parts = (part for part in kernel.modules() if isinstance(part, Formula))
    return not all(part.takes_any_row and is_built_in(type(part)) for part in parts)


def _evaluate_as(kind: type[Formula]) -> Any:
    """`evaluate` for a class that defines tiles in its place, so that a subclass can call `super().evaluate`."""

    def evaluate(self: Formula, x1: Tensor, x2: Tensor) -> Tensor:
        if "unit_against" in vars(kind):
            return kind.unit_against(self, x2, torch.float64)(x1)(ALL, ALL)
        return kind.unit_tiles(self, x1, x2, torch.float64)(ALL, ALL)

    return evaluate


def check_shapes(kernel: Formula, x: Tensor, widen: bool) -> None:
    for name, parameter in kernel.hyperparameters.items():
        if parameter.shape != "columns" or parameter.raw.shape == x.shape[-1:]:
            continue
        if parameter.unset and (widen or parameter.raw.ndim):
            shared = parameter.start.flatten()[0]
            parameter.restart(shared.repeat(x.shape[-1]) if widen else shared)
        elif parameter.raw.ndim:
            raise InputError(
                f"{type(kernel).__name__} has {len(parameter.raw)} values of {name}, but sees {x.shape[-1]} "
                "column(s). Give one number, or one for each column."
            )


def known_order(kernel: Formula, x: Data) -> tuple[str, ...] | None:
    """A data frame's column names; in the order that the kernel has learnt them, if it has met the same ones."""
    names = column_names(x)
    return kernel.input_names if names and set(names) == set(kernel.input_names or ()) else names


def named_rows(kernel: Formula, x: Data) -> Tensor:
    """Checked rows, with a data frame's columns in their `known_order`. The kernel learns their names."""
    names = known_order(kernel, x)
    kernel.name_inputs(names)
    return as_inputs(x, text=kernel.takes_text, names=names)


def _checked_columns(columns: Any) -> tuple[int | str, ...]:
    listed = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else list(columns)
    listed = [column.item() if isinstance(column, Tensor | np.generic) else column for column in listed]
    valid = all(isinstance(column, Integral | str) and not isinstance(column, bool) for column in listed)
    if not listed or not valid or len(set(listed)) < len(listed):
        raise InputError(f"columns must be one or more distinct positions or names, not {columns!r}.")
    return tuple(listed)
