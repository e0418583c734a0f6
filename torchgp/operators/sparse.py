"""K = S + Φ₁ Φ₂ᵀ: a sparse matrix, evaluated on its pattern only, and perhaps a low-rank one."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgp.operators.covariance import Covariance
from torchgp.operators.low_rank import FeatureMap
from torchgp.operators.pattern import Pattern
from torchgp.operators.pullback import Gradients, Pullback
from torchgp.operators.structured import ENTRY_FLOPS, StructuredOperator
from torchgp.operators.tiled import PAIR_WIDTH, KernelOperator
from torchgp.runtime.devices import entry_rate
from torchgp.runtime.memory import available_memory, chunks

ENTRY_BYTES = 12
SEARCH_FLOPS = 15_000
"""The multiply flops that take as long as finding one entry and evaluating it."""


@dataclass(frozen=True)
class Strip:
    """Some `rows` of a sparse matrix, in compressed form."""

    rows: Tensor
    starts: Tensor
    columns: Tensor
    values: Tensor

    def local_rows(self) -> Tensor:
        """For each entry, its row's place in `rows`."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    def entry_rows(self) -> Tensor:
        return self.rows[self.local_rows()]

    def times(self, rhs: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            shape = (len(self.rows), len(rhs))
            matrix = torch.sparse_csr_tensor(
                self.starts, self.columns, self.values, shape, device=rhs.device, check_invariants=False
            )
        return matrix @ rhs


@dataclass
class Sparsity:
    """A kernel as the sum of a `compact` part and a `low_rank` part, with the pattern of the first.

    `density` is the estimated share of non-zero entries. The strips are `stored` if they fit in `allowance` bytes.
    """

    compact: Covariance
    low_rank: FeatureMap | None
    pattern: Pattern
    density: float
    allowance: float | None = None
    stored: list[Strip] | None = None


class SparseOperator(StructuredOperator[Sparsity]):
    """Finds its entries at the first product. What does not fit in memory is found again for each product."""

    structure = "sparse"

    @property
    def entries(self) -> float:
        """About how many entries are not zero."""
        return self.layout.density * len(self.x1) * len(self.x2)

    def reserve(self, budget: int) -> int:
        """Store at most `budget` bytes from now on, and return how many that will be."""
        self.layout.allowance = budget
        if not self._storable():
            self.layout.stored = None
            return 0
        return int(ENTRY_BYTES * self.entries)

    def _storable(self) -> bool:
        if self.layout.allowance is None:
            self.layout.allowance = available_memory(self.device) / 4
        return ENTRY_BYTES * self.entries <= self.layout.allowance

    def _prefers_tiles(self) -> bool:
        return self.layout.density * SEARCH_FLOPS > ENTRY_FLOPS and not self._storable()

    def strips(self) -> Iterator[Strip]:
        """The sparse part, with each row in one strip."""
        layout = self.layout
        if layout.stored is not None:
            yield from layout.stored
            return
        kept: list[Strip] | None = [] if self._storable() else None
        size = 0
        with torch.no_grad():
            tiles = layout.compact.tiles(self.x1, self.x2)
        for rows, found in layout.pattern.strips(layout.pattern.x if self.symmetric else self.x1):
            sent = (torch.from_numpy(part).to(self.device) for part in (rows, found.indptr, found.indices))
            strip_rows, starts, columns = sent
            values = torch.empty(found.nnz, dtype=torch.float64, device=self.device)
            strip = Strip(strip_rows, starts, columns, values)
            first = strip.entry_rows()
            with torch.no_grad():
                for span in chunks(found.nnz, PAIR_WIDTH, self.device):
                    values[span] = tiles(first[span, None], strip.columns[span, None]).flatten()
            size += ENTRY_BYTES * found.nnz
            if kept is not None:
                kept = [*kept, strip] if size <= (layout.allowance or 0) else None
            yield strip
        layout.stored = kept

    def to_sparse(self) -> Tensor:
        """The compactly supported part as a sparse COO tensor, outside autograd."""
        pieces = [(torch.stack([s.entry_rows(), s.columns.long()]), s.values) for s in self.strips()]
        indices, values = (torch.cat(part, -1) for part in zip(*pieces, strict=True))
        return torch.sparse_coo_tensor(
            indices, values, self.shape, device=self.device, check_invariants=False
        ).coalesce()

    def against(self, x: Tensor) -> "SparseOperator":
        # It is multiplied once, so nothing is worth storing.
        return self.laid_out(x, self.x2, replace(self.layout, allowance=0, stored=None))

    def of_part(self, kernel: Covariance) -> KernelOperator:
        if self.layout.low_rank is not None:
            return super().of_part(kernel)
        source = replace(self.source, kernel=kernel)
        layout = replace(self.layout, compact=kernel, stored=None)
        return type(self)(
            self.x1, self.x2, *self.live_parameters, source=source, symmetric=self.symmetric, layout=layout
        )

    def product(self, rhs: Tensor) -> Tensor:
        if self._prefers_tiles() or not len(self.x1):
            return super().product(rhs)
        low_rank = self.layout.low_rank
        precise = rhs.double().contiguous()
        product = precise.new_empty(len(self.x1), rhs.shape[1])
        for strip in self.strips():
            product[strip.rows] = strip.times(precise)
        if low_rank is not None:
            product += low_rank.expand(self.x1, low_rank.project(self.x2, precise))
        return product.to(rhs.dtype)

    def product_seconds(self) -> float:
        flops = self.entries * (200 if self._storable() else min(SEARCH_FLOPS, ENTRY_FLOPS / self.layout.density))
        low_rank = 0 if self.layout.low_rank is None else self.layout.low_rank.product_seconds(self)
        return flops / entry_rate(self.device, torch.float64) + low_rank

    def pull_entries(self, pullback: Pullback, rows: Tensor, columns: Tensor, weights: Tensor) -> None:
        """Add the gradient of the weighted sum of the sparse part's entries at (rows, columns)."""
        for span in chunks(len(rows), PAIR_WIDTH, self.device):
            pair = (pullback.x1, rows[span, None]), (pullback.x2, columns[span, None])
            pullback.add(weights[span, None, None], self.layout.compact.dense, *pair)

    def outer_gradient(self, left: Tensor, right: Tensor) -> Gradients:
        if self._prefers_tiles():
            return super().outer_gradient(left, right)
        pullback = self.pullback()
        for strip in self.strips():
            rows = strip.entry_rows()
            columns = strip.columns
            for span in chunks(len(rows), PAIR_WIDTH, self.device):
                weights = (left[rows[span]] * right[columns[span]]).sum(1)
                self.pull_entries(pullback, rows[span], columns[span], weights)
        if self.layout.low_rank is not None:
            self.layout.low_rank.pull_outer(pullback, left, right)
        return pullback.gradients()

    def _transposed(self) -> KernelOperator:
        if not len(self.x1):
            return super()._transposed()
        pattern = Pattern(self.layout.pattern.supports, self.x1)
        return self.laid_out(self._args[1], self._args[0], replace(self.layout, pattern=pattern, stored=None))
