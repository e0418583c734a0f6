"""A Cholesky factor that is nearly all float32, refined in float64 and checked before it is trusted."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgp.errors import ConvergenceError, NumericalError, Option
from torchgp.operators.covariance import Tiles
from torchgp.operators.functionals import Functionals
from torchgp.operators.pullback import Gradients
from torchgp.operators.tiled import fill
from torchgp.runtime.cholesky import whiten
from torchgp.runtime.memory import allocate, spans
from torchgp.runtime.progress import bar
from torchgp.runtime.randomness import Random
from torchgp.runtime.ranks import ALONE
from torchgp.solvers.base import CovarianceKind, Factorization, Moments, Report, Solution, column_sizes, inner_products
from torchgp.solvers.cg.iteration import Run, relative_residual
from torchgp.solvers.cg.products import Product, product_seconds
from torchgp.solvers.leading_block import LeadingBlock
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.system import System
from torchgp.solvers.triangle import Triangle, panel_rows, triangle_entries

TOLERANCE = 1e-8
VARIANCE_TOLERANCE = 3e-3
_LAST_RESORT_TOLERANCE = 0.05
# The pivots' errors partly cancel, and the likelihood takes half of their sum, which leaves about 1e-5 for each row.
_PIVOT_TOLERANCE = 3e-5
_REMAINDER_OVER_NOISE = 30
_SAMPLE = 32


def most_leading_rows(rows: int) -> int:
    """The most rows in the leading block."""
    return min(1024, rows // 16 + 1)


class InsufficientPrecision(NumericalError):
    """float32 is not enough for this matrix."""


def _sufficient_leading_block(system: System, order: Tensor) -> tuple[LeadingBlock, Tensor, float]:
    """A leading block that leaves little but noise, the other rows' projection on it, and their typical variance."""
    count = max(1, most_leading_rows(system.rows) // 8)
    while True:
        leading = LeadingBlock.build(system, order[:count], system.noise)
        rest = order[count:]
        if leading is None:
            raise InsufficientPrecision("the first rows did not factorise")
        sample = rest[-2048:]
        explained = leading.project(system.kernel, system.x[sample]).norm(dim=1).square()
        unit = (system.diagonal[sample] - explained).median().item() if len(rest) else 1.0
        if 2 * count > most_leading_rows(system.rows) or unit <= _REMAINDER_OVER_NOISE * system.noise.median():
            return leading, leading.project(system.kernel, system.x[rest]), unit
        count *= 2


class MixedFactor(Factorization):
    """A = L Lᵀ with rows in `order`. The columns of L for the `leading` block are float64, and the rest float32.

    `schur` factorises that block's Schur complement, divided by `unit`. Solves use L as a preconditioner, down to a
    float64 residual of `TOLERANCE`. Variances come from L alone where its rounding is small beside them, and the
    others are refined. `error` is the largest rounding that a check saw, as a share of the float32 numbers' size.
    """

    def __init__(
        self,
        system: System,
        report: Report,
        order: Tensor,
        leading: LeadingBlock,
        projected: Tensor,
        schur: Triangle,
        unit: float,
    ) -> None:
        super().__init__(system, report)
        self.order = order
        self.leading = leading
        self.projected = projected
        self.schur = schur
        self.unit = unit
        self.schur_order = order[len(leading.x) :]
        self.schur_x = system.x[self.schur_order]
        self.error = 0.0

    @classmethod
    def build(cls, system: System, last_resort: bool) -> "MixedFactor":
        """As a `last_resort` it is kept even if most variances will need refining, which is slow but right."""
        if (system.noise < 1e-10 * system.diagonal).any():
            raise InsufficientPrecision("there is too little noise for float32")
        order = Random(system.seed, system.device).subset(system.rows, system.rows)
        leading, projected, unit = _sufficient_leading_block(system, order)
        factor = cls(system, Report("cholesky", precision="mixed"), order, leading, projected, Triangle(), unit)
        try:
            factor._grow()
            factor._check(_LAST_RESORT_TOLERANCE if last_resort else VARIANCE_TOLERANCE)
        except ConvergenceError:
            raise InsufficientPrecision("the float32 factor's solutions could not be refined") from None
        return factor

    def _schur_rows(self, tiles: Tiles, first_row: int, projected: Tensor, columns: int) -> Tensor:
        """Rows of the Schur complement over `unit`, in its first `columns`: formed in float64, and then rounded.

        `tiles` are k(x, schur_x), and `projected` belongs to the rows of x from `first_row` on.
        """
        rows = len(projected)
        out = allocate(rows, columns, torch.float32, projected.device)
        width = max(1, min(columns, self.system.chunk_rows(1) * self.system.rows // (8 * max(1, rows))))
        spare = allocate(rows, width, torch.float64, projected.device)
        for span in spans(columns, width):
            block = fill(tiles, spare[:, : span.stop - span.start], first_row, span.start)
            out[:, span] = block.addmm_(projected, self.projected[span].T, alpha=-1 / self.unit, beta=1 / self.unit)
        return out

    def _schur_diagonal(self) -> Tensor:
        """The Schur complement's diagonal."""
        return self.system.diagonal[self.schur_order] - self.projected.norm(dim=1).square()

    def _grow(self) -> None:
        system = self.system
        count = len(self.schur_x)
        noise = system.noise[self.schur_order] / self.unit
        tiles = system.tiles(self.schur_x, self.schur_x)  # Once, since making them waits for a device.
        with bar("Factorising", 1.0, system.progress, "") as shown:
            for rows in spans(count, panel_rows(count, system.device), start=self.schur.rows):
                panel = self._schur_rows(tiles, rows.start, self.projected[rows], rows.stop)
                panel.diagonal(rows.start).add_(noise[rows])
                # No true pivot is below the noise, so one that is has lost its digits.
                if not self.schur.append_(panel, 0.9 * noise[rows]):
                    raise InsufficientPrecision("the float32 factor broke down")
                shown.update((rows.stop**3 - rows.start**3) / count**3)

    def _check(self, tolerance: float) -> None:
        """Compare variances with refined ones, at training rows, which is where they are smallest."""
        x = self.schur_x[-_SAMPLE:] if len(self.schur_x) else self.leading.x
        variance, size = self._factor_variance(x)
        refined = self._refined_variance(x)
        errors = (variance - refined).abs()
        worst = (errors / refined.clamp(min=1e-300)).max().item()
        if not worst <= tolerance:
            raise InsufficientPrecision(f"float32 put variances off by {min(worst, 9.99):.1%} on a sample")
        self.error = max(self.error, (errors / size).max().item())
        self.report = replace(self.report, details={"variance_error": worst})

    def _refined_form(self, columns: Tensor, slack: Callable[[Tensor], Tensor]) -> Tensor:
        """bᵀ A⁻¹ b for each column b, to a small share of `slack`, which is a function of that value.

        One float64 product leaves an error of third order in the factor's; if that may show, it solves fully.
        """
        solution = self._apply_inverse(columns)
        residual = columns - self._product()(solution)
        second_order = (residual * self._apply_inverse(residual)).sum(0)
        form = (solution * (columns + residual)).sum(0) + second_order
        settled = (second_order <= VARIANCE_TOLERANCE * slack(form)).all()
        return form if settled else (columns * self.solve(columns)).sum(0)

    def _remaining(self, prior: Tensor, cross: Tensor) -> Tensor:
        if prior.ndim == 1:
            return prior - self._refined_form(cross.T, lambda explained: prior - explained)
        solved = self.solve(cross.T)  # With its residual, the error is of second order.
        residual = cross - self._product()(solved).T
        return prior - inner_products(cross, solved.T, prior.shape) - inner_products(solved.T, residual, prior.shape)

    def _refined_variance(self, x: Tensor) -> Tensor:
        return self._remaining(self.system.kernel.diagonal(x), self.system.cross(Functionals(x)))

    def _product(self) -> Product:
        # Each rank has its own factor and its own rows to predict, so none may wait for another.
        return Product(replace(self.system, ranks=ALONE), self.system.noise)

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The leading columns of rows L⁻ᵀ; and what is left for `schur`, in float32 at unit size, with those sizes."""
        first = whiten(self.leading.factor, rows[:, self.order[: len(self.leading.x)]])
        rest = rows[:, self.schur_order].addmm_(first, self.projected.T, alpha=-1)
        sizes = column_sizes(rest.T)[:, None]
        return first, rest.div_(sizes).float().contiguous(), sizes

    def _apply_inverse(self, rhs: Tensor) -> Tensor:
        first, rest, sizes = self._split(rhs.T)
        return self._join(first, self.schur.solve_(rest) * (sizes / self.unit), torch.empty_like(rhs))

    def _join(self, first: Tensor, rest: Tensor, out: Tensor) -> Tensor:
        """Finish a back substitution in which `schur` gave `rest`, into columns in the system's order."""
        first = first - rest @ self.projected
        first = torch.linalg.solve_triangular(self.leading.factor, first, upper=False, left=False)
        return out.index_copy_(0, self.order, torch.cat([first, rest], 1).T)

    def _refined_solve(self, rhs: Tensor) -> tuple[Tensor, tuple[float, ...]]:
        if not rhs.shape[1]:
            return rhs.clone(), ()
        # Plain refinement gets a true residual from every product, so it is the quicker while it converges fast.
        product = self._product()
        sizes = rhs.norm(dim=0).clamp(min=1e-300)
        solution = torch.zeros_like(rhs)
        residual = rhs
        history = list[float]()
        while not history or history[-1] < 0.01 ** len(history):
            solution = solution + self._apply_inverse(residual)
            residual = rhs - product(solution)
            history.append((residual.norm(dim=0) / sizes).max().item())
            if history[-1] <= TOLERANCE:
                return solution, tuple(history)
        run = Run(product, self._apply_inverse, rhs, relative_residual(rhs, TOLERANCE), limit=50, history=history)
        if run.solve(solution) != "converged":
            raise ConvergenceError(
                f"Refining the float32 factor's solution reached a relative residual of {run.reached():.1e}, not "
                f"{TOLERANCE:g}. Use Cholesky(precision='float64'), or raise noise_variance.",
                run.reached(),
                len(run.history),
            )
        return run.solution, tuple(run.history)

    def solve(self, rhs: Tensor) -> Tensor:
        return self.fit(rhs).weights

    def rough_solve(self, rhs: Tensor) -> Tensor:
        return self._apply_inverse(rhs)

    def fit(self, rhs: Tensor) -> Solution:
        sizes = column_sizes(rhs)
        weights, history = self._refined_solve(rhs / sizes)
        return self._solution(rhs, weights * sizes, history)

    def log_determinant(self) -> tuple[float, float]:
        leading = 2 * self.leading.factor.diagonal().log().sum().item()
        if self.determinant_is_free():
            return leading + self.schur.log_determinant() + self.schur.rows * math.log(self.unit), 0.0
        return leading + self._refined_log_pivots(), 0.0

    def determinant_is_free(self) -> bool:
        """A squared pivot is a variance too, so it is off by about `error` times its entry of the Schur complement."""
        sizes = self._schur_diagonal() / self.unit
        shares = self.error * sizes / self.schur.pivots().to(sizes).square()
        return shares.sum().item() <= _PIVOT_TOLERANCE * self.system.rows

    def _refined_log_pivots(self) -> float:
        """The sum over the Schur complement's rows, with an error of second order in the factor's.

        Row i's squared pivot is the least vᵀ A v with vᵢ = 1 and zeros after it. Row i of L⁻¹ is nearly that v.
        """
        system = self.system
        count = self.schur.rows
        product = self._product()
        total = 0.0
        batches = list(spans(count, system.chunk_rows(8)))
        # A back substitution has half of a product's flops, in float32, so it adds a quarter.
        seconds = len(batches) * product_seconds(system, 1.25 * count / len(batches))
        system.announce(
            "Refining the likelihood of a float32 factor", seconds, f"{Option('solver', 'cg')}, which estimates it"
        )
        for rows in batches:
            units = torch.zeros(rows.stop - rows.start, count, dtype=torch.float32, device=system.device)
            units.diagonal(rows.start).fill_(1)
            rest = self.schur.back_substitute_(units).double()
            rest = rest / rest.diagonal(rows.start)[:, None]
            first = rest.new_zeros(len(rest), len(self.leading.x))
            vectors = self._join(first, rest, rest.new_empty(system.rows, len(rest)))
            total += (vectors * product(vectors)).sum(0).log().sum().item()
        return total

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        raise AssertionError("Cholesky makes a float64 factor whenever a gradient is wanted.")

    def _batch_rows(self, asked: Functionals) -> int:
        return self.system.chunk_rows(0.5 if type(asked) is Functionals and not asked.smooth else 12)

    def _factor_variance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The variances by the factor alone, and the size of the float32 numbers that each was taken from."""
        projected = self.leading.project(self.system.kernel, x)
        rest = self._schur_rows(self.system.tiles(x, self.schur_x), 0, projected, len(self.schur_x))
        explained = self.unit * self.schur.whiten_(rest).square_().sum(1).double()
        return self.system.kernel.diagonal(x) - projected.square().sum(1) - explained, explained + self.unit

    def _moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        if type(asked) is not Functionals or asked.smooth or asked.traced or kind != "variance":
            return super()._moments(asked, posterior_mean, kind)
        variance, size = self._factor_variance(asked.x)
        doubtful = (variance * VARIANCE_TOLERANCE < self.error * size).nonzero()[:, 0]
        for rows in spans(len(doubtful), self.system.chunk_rows(6)):
            variance[doubtful[rows]] = self._refined_variance(asked.x[doubtful[rows]])
        return posterior_mean(asked), variance

    def inverse_diagonal(self) -> Tensor:
        parts = []
        for rows in spans(self.system.rows, self.system.chunk_rows(3)):
            first, rest, sizes = self._split(self._unit_rows(rows))
            from_rest = self.schur.whiten_(rest).square_().sum(1) * sizes[:, 0] ** 2 / self.unit
            parts.append(first.square().sum(1) + from_rest)
        diagonal = torch.cat(parts)
        noise = self.system.noise
        # 1 / diagonal − noise is the row's variance given the others, and is held to the same standard as any other.
        size = torch.full_like(diagonal, 2 * self.unit)
        size[self.schur_order] = self.unit + self._schur_diagonal()
        doubtful = ((1 / diagonal - noise) * VARIANCE_TOLERANCE < self.error * size).nonzero()[:, 0]
        for span in spans(len(doubtful), self.system.chunk_rows(6)):
            diagonal[doubtful[span]] = self._refined_precision(doubtful[span])
        return diagonal

    def _refined_precision(self, rows: Tensor) -> Tensor:
        noise = self.system.noise[rows]
        return self._refined_form(self._unit_columns(rows), lambda precision: precision * (1 - noise * precision))

    def extend(self, system: System, weights: Tensor) -> "MixedFactor | None":
        added = torch.arange(self.system.rows, system.rows, device=system.device)
        leading_bytes = 8 * self.projected.numel()
        schur_bytes = 4 * triangle_entries(system.rows, system.device)
        if not system.may_grow(self.system, leading_bytes + 4 * len(added) * system.rows, leading_bytes + schur_bytes):
            return None
        projected = torch.cat([self.projected, self.leading.project(system.kernel, system.x[added])])
        report = replace(self.report, reason=f"the factor of {self.system.rows:,} rows was extended by {len(added):,}")
        order = torch.cat([self.order, added])
        schur = Triangle(self.schur.panels)
        factor = MixedFactor(system, report, order, self.leading, projected, schur, self.unit)
        factor.error = self.error
        try:
            factor._grow()
            factor._check(_LAST_RESORT_TOLERANCE)
        except (InsufficientPrecision, ConvergenceError):
            return None
        schur.merge_short_panels(panel_rows(system.rows, system.device))
        return factor

    def stored(self) -> dict[str, Tensor]:
        # Model files call the leading block "head", and the Schur complement's factor "tail".
        scalars = self.projected.new_tensor([self.unit, self.error])
        parts = {"order": self.order, "head": self.leading.factor, "projected": self.projected, "scalars": scalars}
        return parts | self.schur.stored("tail")

    @classmethod
    def restore(cls, system: System, report: Report, tensors: dict[str, Tensor]) -> "MixedFactor":
        order = tensors["order"]
        unit, error = tensors["scalars"].tolist()
        leading = LeadingBlock(system.x[order[: len(tensors["head"])]], tensors["head"])
        factor = cls(system, report, order, leading, tensors["projected"], Triangle.restore("tail", tensors), unit)
        factor.error = error
        return factor
