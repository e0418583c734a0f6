"""A system's rows in order of time, with the kernel's state form on them. It is held on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.functionals import Functionals
from torchgp.operators.pullback import Gradients
from torchgp.operators.states import StateForm, state_form
from torchgp.runtime.memory import chunks
from torchgp.solvers.state_space.stride import stride_for
from torchgp.solvers.system import System

# With so many rows and so few states, code for this very kernel repays its compilation.
UNROLLED_ROWS = 200_000
UNROLLED_STATES = 10


def form_of(system: System) -> StateForm | None:
    return state_form(system.kernel, list(range(system.x.shape[1]))) if system.x.is_floating_point() else None


def on_host(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().numpy())


@dataclass
class _Sorting:
    """Training sorts its rows once."""

    x: Tensor | None = None
    order: Tensor | None = None


class Links(NamedTuple):
    """How functionals covary with the rows: by `before` · A ⋯ qⱼ with earlier ones, and pⱼ · A ⋯ `after` with later.

    Functional i lies at the boundary `wanted[places[i]]`.
    """

    before: Tensor
    after: Tensor
    wanted: np.ndarray
    places: Tensor


class Chain:
    """`order` sorts the rows, and is None if they came sorted. `planes` has a lag of 0 at either end."""

    @torch.no_grad()
    def __init__(self, system: System) -> None:
        self.system = system
        self.rows = system.rows
        x = system.x.detach()
        form = self.form
        self.origin = x[len(x) // 2][None]
        sorting = _Sorting() if system.carryover is None else system.carryover.slot(_Sorting)
        if sorting.x is None:
            times = self._times(x)
            sorting.order = times.argsort(stable=True) if (times[1:] < times[:-1]).any() else None
            sorting.x = x if sorting.order is None else x[sorting.order]
        self.order = sorting.order
        self.x = sorting.x
        self.entries = np.array(form.entries)
        self.times = self._times(self.x).contiguous()
        self.planes = np.empty((form.plane_count, self.rows + 1))
        self.p, self.q = np.empty((2, 1 if form.steady else self.rows, form.size))
        for rows in self._spans_of_lags():
            for out, plane in zip(self.planes, form.planes(self._lags(self.times, rows)), strict=True):
                torch.from_numpy(out[rows]).copy_(plane)
        for rows in self._spans_of_ends():
            self.p[rows], self.q[rows] = map(on_host, form.ends(self.x[rows], self.origin))

    @cached_property
    def form(self) -> StateForm:
        return cast(StateForm, form_of(self.system))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "form"}

    def _times(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x)) if self.form.column is None else x[:, self.form.column]

    def _spans_of_lags(self) -> list[slice]:
        return chunks(self.rows + 1, max(16, len(self.planes)), self.x.device) if len(self.planes) else []

    def _spans_of_ends(self) -> list[slice]:
        return chunks(len(self.p), 8 * self.form.size, self.x.device)

    def _lags(self, times: Tensor, rows: slice) -> Tensor:
        lags = times[max(0, rows.start - 1) : rows.stop].diff()
        edges = rows.start == 0, rows.stop > self.rows
        return torch.nn.functional.pad(lags, tuple(map(int, edges))) if any(edges) else lags

    @property
    def marked(self) -> np.ndarray:
        """The boundaries at which states are kept."""
        stride = stride_for(self.form.size)
        return np.minimum(np.arange(0, self.rows + stride, stride), self.rows)

    def run(self, name: str, *arguments: Any, unroll: bool = False) -> Any:
        """One of the `recursions`."""
        from torchgp.solvers.state_space.compilation import run  # It imports numba.

        unrolled = unroll and self.rows >= UNROLLED_ROWS and self.form.size <= UNROLLED_STATES
        return run(name, self.form, self.entries, unrolled, self.planes, *arguments)

    def arrange(self, values: Tensor) -> np.ndarray:
        """(n,) or (n, k) in the caller's order, as (n,) or (k, n) in time's."""
        return on_host((values if self.order is None else values[self.order]).movedim(0, -1))

    def as_rows(self, values: np.ndarray) -> Tensor:
        """The reverse of `arrange`."""
        rows = self.sent(values).movedim(-1, 0)
        return rows if self.order is None else rows.new_empty(rows.shape).index_copy_(0, self.order, rows)

    def sent(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.x.device)

    def move(self, planes: list[Tensor], vectors: Tensor, back: bool = False) -> Tensor:
        """A times each row of `vectors`, or going `back` Aᵀ, for each one's own values of the planes."""
        rows, columns, numbers = self.sent(self.entries).unbind(1)
        values = torch.stack([*planes, vectors.new_ones(len(vectors))], 1)[:, numbers]
        target, source = (columns, rows) if back else (rows, columns)
        return vectors.new_zeros(vectors.shape).index_add(1, target, values * vectors[:, source])

    def cross(self, boundaries: np.ndarray, vectors: Tensor, back: bool = False) -> Tensor:
        """`move`, by the step across each one's boundary."""
        return self.move(list(self.sent(self.planes[:, boundaries])), vectors, back)

    def links(self, asked: Functionals) -> Links:
        kernel = asked.seen(self.system.kernel)
        form = self.form if kernel is self.system.kernel else state_form(kernel, list(range(self.x.shape[1])))
        assert form is not None
        boundaries = torch.searchsorted(self.times, self._times(asked.x.detach()).contiguous(), right=True)
        earlier = self.times[(boundaries - 1).clamp(min=0)]
        later = self.times[boundaries.clamp(max=self.rows - 1)]

        def both(x: Tensor) -> Tensor:
            p, q = form.ends(x, self.origin)
            times = self._times(x)
            before = self.move(form.planes((times - earlier).where(boundaries > 0, 0)), p, back=True)
            return torch.cat([before, self.move(form.planes((later - times).where(boundaries < self.rows, 0)), q)], 1)

        before, after = asked.of(both).split(form.size, 1)
        wanted, places = boundaries.unique(return_inverse=True)
        return Links(before, after, on_host(wanted), places.repeat_interleave(asked.width))

    def pull(self, on_planes: np.ndarray, on_p: np.ndarray, on_q: np.ndarray) -> Gradients:
        """From the gradients for what this holds to those for the operator's tensors."""
        pullback = self.system.operator.pullback()
        with torch.enable_grad():
            traced = pullback.x1.requires_grad

            def sorted_rows() -> Tensor:
                if not traced:
                    return self.x
                return pullback.x1 if self.order is None else pullback.x1[self.order]

            for rows in self._spans_of_lags():
                planes = self.form.planes(self._lags(self._times(sorted_rows()), rows))
                pullback.add_prepared(planes, list(self.sent(on_planes[:, rows])))
            for rows in self._spans_of_ends():
                ends = self.form.ends(sorted_rows()[rows], self.origin)
                pullback.add_prepared(ends, [self.sent(on_p[rows]), self.sent(on_q[rows])])
        return pullback.gradients()
