"""The posterior of the outputs that share one matrix. Inputs are checked tensors; results are rows x outputs."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.model.model import Model
from torchgp.model.observations import Observations
from torchgp.posterior.likelihood import SolveSettings, check_jitter, symmetric_gram
from torchgp.posterior.trend import Trend
from torchgp.runtime.devices import ordinary_tensors
from torchgp.runtime.memory import spans
from torchgp.runtime.progress import announce, warn
from torchgp.solvers.base import Prepared, Report, Solver, System
from torchgp.solvers.fast_variance import VarianceBound, bound_seconds
from torchgp.solvers.planning import surviving_oom, with_solver


def expected_variances(rows: int) -> int:
    """How many exact variances the automatic choice allows for."""
    return rows // 10


def _unbounded(variance: Tensor, rows: Tensor) -> Tensor:
    if rows.any():
        warn("Some results depend on a basis coefficient that the data do not settle, so their variance is infinite.")
    return variance.masked_fill(rows[:, None], torch.inf)


@dataclass(eq=False)
class Block:
    """Output t has the covariance scales[t]² · A, where A is `system`, made from `prior`, a private copy.

    Attributes:
        weights: A⁻¹ rhs, for the trend's right-hand side (n, T + k).
        gram: rhsᵀ A⁻¹ rhs.
        mean_state: What the solver needs for means.
        stored: A saved factor, if there is one.
        known: What has been worked out on demand: "residual", "log_determinant" and "log_determinant_error".
    """

    prior: Model
    data: Observations
    scales: Tensor
    trend: Trend
    system: System
    solver: Solver
    weights: Tensor
    gram: Tensor
    mean_state: dict[str, Tensor]
    first_report: Report
    stored: dict[str, Tensor] = field(default_factory=dict)
    known: dict[str, float] = field(default_factory=dict)

    @classmethod
    @torch.no_grad()
    def condition(
        cls,
        prior: Model,
        data: Observations,
        scales: Tensor,
        settings: SolveSettings,
        share: float,
        earlier: "Block | None" = None,
    ) -> "Block":
        """Solve for the weights; with an `earlier` block, whose rows come first, by extending what it has."""
        began = time.perf_counter()
        system = settings.system(prior, data, scales, share, variances=expected_variances(len(data.x)))
        trend = Trend.of(prior.mean, data)
        rhs = trend.right_hand_side(prior.mean, data.x, data.y, data.outputs)

        def solve(ready: Prepared) -> tuple[Tensor, tuple[float, ...]]:
            check_jitter(ready, rhs[:, 0] / scales[0])
            return ready.weights(rhs)

        prepared = None
        if earlier is not None and ("prepared" in vars(earlier) or earlier.stored):
            prepared = surviving_oom(system.device, lambda: earlier.prepared.extend(system))
        if earlier is None or prepared is None:
            solver, prepared, (weights, history) = with_solver(system, settings.solver, solve)
        else:
            solver, (weights, history) = earlier.solver, surviving_oom(system.device, lambda: solve(prepared))
        # In the layout that a model file gives back, since a product's rounding depends on it.
        weights = weights.clone(memory_format=torch.contiguous_format)
        state = prepared.mean_state(rhs, weights)
        report = replace(prepared.report, iterations=len(history), residuals=history)
        report = replace(report, reason=report.reason or "rows were added", seconds=time.perf_counter() - began)
        block = cls(prior, data, scales, trend, system, solver, weights, symmetric_gram(rhs, weights), state, report)
        vars(block)["prepared"] = prepared
        if history:
            block.known["residual"] = history[-1]
        return block

    @cached_property
    def prepared(self) -> Prepared:
        """Made on first use in a loaded model, since means do not need it."""
        with torch.no_grad():
            if self.stored:
                return self.solver.restore(self.system, self.first_report, self.stored)
            return with_solver(self.system, self.solver, lambda ready: None)[1]

    @property
    def count(self) -> int:
        return len(self.data.outputs)

    def scales_of(self, outputs: list[int]) -> Tensor:
        return self.scales[[self.data.outputs.index(output) for output in outputs]]

    def only(self, output: int) -> "Block":
        """This block without its other outputs. They share the factor."""
        place = [self.data.outputs.index(output)]
        kept = place + list(range(self.count, len(self.gram)))
        own = {name: getattr(self.trend, name)[..., place] for name in ("centre", "coefficients", "shift")}
        trend, data, weights = replace(self.trend, **own), self.data.columns([output]), self.weights[:, kept]
        with torch.no_grad():
            state = self.prepared.mean_state(trend.right_hand_side(self.prior.mean, data.x, data.y, [output]), weights)
        gram, scales = self.gram[kept][:, kept], self.scales[place]
        block = replace(self, data=data, scales=scales, trend=trend, weights=weights, gram=gram, mean_state=state)
        vars(block)["prepared"] = self.prepared
        return block

    @cached_property
    def coefficients(self) -> tuple[Tensor, Tensor]:
        return self.trend.coefficient_posterior(self.gram)

    @torch.no_grad()
    def report(self) -> Report:
        if "residual" not in self.known:  # It costs a pass over the matrix, which a direct solver does not need.
            rhs = self.trend.right_hand_side(self.prior.mean, self.data.x, self.data.y, self.data.outputs)
            self.known["residual"] = self.prepared.residual(self.weights, rhs)
        return replace(self.first_report, residual=self.known["residual"], details=dict(self.first_report.details))

    @torch.no_grad()
    def log_likelihood(self) -> tuple[Tensor, float]:
        """The log marginal likelihood and its standard error."""
        if "log_determinant" not in self.known:
            estimate = surviving_oom(self.system.device, self.prepared.log_determinant)
            self.known["log_determinant"], self.known["log_determinant_error"] = estimate
        value = self.trend.log_likelihood(self.gram, self.known["log_determinant"], self.system.rows, self.scales)
        return value, self.count * self.known["log_determinant_error"] / 2

    def require_exact(self, job: str) -> None:
        if self.solver.approximate:
            raise InputError(f"{job} needs an exact posterior, but this one is the {self.solver.name!r} approximation.")

    def shared_noise(self) -> Tensor:
        """(T,), the noise variance of a new observation."""
        return self._unscaled_noise * self.scales.square()

    @cached_property
    def _unscaled_noise(self) -> Tensor:
        with ordinary_tensors():
            return self.prior.shared_noise(self.data.known_noise is not None).detach()

    def correct(self, offset: Tensor, basis: Tensor, smoothed: Tensor) -> tuple[Tensor, Tensor]:
        """Add the trend to `smoothed`, which is k* A⁻¹ rhs (book, 2.41).

        Returns the mean (m, T), and G (m, k), where G Gᵀ is the covariance that the unknown coefficients add.
        """
        mean = offset + smoothed[:, : self.count]
        if not basis.shape[1]:
            return mean, basis
        coefficients, factor = self.coefficients
        unexplained = basis - smoothed[:, self.count :]
        root = torch.linalg.solve_triangular(factor.T, unexplained, upper=True, left=False)
        return mean + unexplained @ coefficients, root

    def mean_and_root(self, x: Tensor) -> tuple[Tensor, Tensor]:
        offset, basis = self.trend.evaluate(self.prior.mean, x, self.data.outputs)
        return self.correct(offset, basis, self.solver.mean(self.system, self.mean_state, x))

    def finish_variance(self, remaining: Tensor, root: Tensor) -> Tensor:
        """(m, T) from the shared matrix's (m,) and the coefficients' part."""
        shared = remaining.clamp(min=0) + root.square().sum(1) if root.shape[1] else remaining.clamp(min=0)
        return shared[:, None] * self.scales.square()

    def predict(self, x: Tensor, fast: bool = False) -> tuple[Tensor, Tensor]:
        """The latent mean and variance (book, 2.25 and 2.26)."""
        mean, root = self.mean_and_root(x)
        if fast and self.bound is not None:
            remaining = self.bound(x)
        else:
            remaining = self.prepared.traced_variance(x) if x.requires_grad else self.prepared.variance(x)
        return mean, self.unbounded_where_unseen(self.finish_variance(remaining, root), lambda: self.prior.mean(x))

    def unbounded_where_unseen(self, variance: Tensor, basis: Callable[[], Tensor]) -> Tensor:
        """`variance` (m, T), made infinite where the `basis` (m, p) involves a coefficient that nothing settles."""
        if not self.trend.unseen.numel():
            return variance
        return _unbounded(variance, self.trend.is_unseen(basis()))

    def require_seen(self, x: Tensor) -> None:
        if self.trend.unseen.numel() and self.trend.is_unseen(self.prior.mean(x)).any():
            raise InputError("Some rows depend on a basis coefficient that the data say nothing about.")

    @cached_property
    def variance_seconds(self) -> float:
        """The nominal time of one exact variance."""
        few, many = (self.solver.cost(replace(self.system, variances=count)) for count in (0, 1000))
        return (many.seconds - few.seconds) / 1000 if few and many else 0.0

    @cached_property
    def bound(self) -> Callable[[Tensor], Tensor] | None:
        """None where the exact variance is as quick as the bound."""
        if self.solver.approximate or self.system.rows < 1000 or self.variance_seconds < bound_seconds(self.system):
            return None
        with torch.no_grad():
            return VarianceBound(self.system, self.first_report.jitter)

    def shared_covariance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the joint covariance (m, m) at scale 1 (book, 2.23 and 2.24)."""
        remedy = "Use predict for variances, or sample_functions for joint samples."
        needed = 8 * len(x) * (3 * len(x) + (0 if self.solver.approximate else 3 * self.system.rows))
        self.system.require(needed, f"The joint covariance of {len(x):,} rows", remedy)
        announce(f"The joint covariance of {len(x):,} rows", len(x) * self.variance_seconds, "sample_functions")
        self.require_seen(x)
        mean, root = self.mean_and_root(x)
        covariance = self.prepared.covariance(x).addmm_(root, root.T)
        covariance = (covariance + covariance.T).div_(2)
        covariance.diagonal().clamp_(min=0)
        return mean, covariance

    def functional(self, prior: Tensor, cross: Tensor, offset: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of m linear functionals of f, from the kernel's and the trend's values of them."""
        mean, root = self.correct(offset, basis, cross @ self.weights)
        return mean, self.finish_variance(self.prepared.remaining_variance(prior, cross), root)

    def batches(self, rows: int, width: int = 1) -> list[slice]:
        """Spans of `rows` whose dense cross-covariances, `width` times over, fit in memory."""
        return list(spans(rows, max(1, self.prepared.batch_rows(8 * width) // 2))) or [slice(0, 0)]

    @cached_property
    def precision_diagonal(self) -> Tensor:
        """The diagonal of the targets' inverse covariance, with the coefficients integrated out."""
        job = f"The diagonal of the inverse on {self.system.rows:,} rows"
        announce(job, self.system.rows * self.variance_seconds, "predict on held-out rows")
        root = torch.linalg.solve_triangular(self.coefficients[1], self.weights[:, self.count :].T, upper=False)
        precision = self.prepared.inverse_diagonal() - root.square().sum(0)
        if self.trend.freedom(self.system.rows) < self.system.rows:
            # The basis is orthonormal, so a row with leverage 1 alone settles a coefficient: the rest say nothing.
            basis = self.trend.evaluate(self.prior.mean, self.data.x, self.data.outputs)[1]
            precision = precision.masked_fill(basis.square().sum(1) > 1 - 1e-9, 0)
        return precision

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the latent variance and the noise at each training row, given the others (book, 5.12)."""
        y, rows, precision = self.data.y, self.system.rows, self.precision_diagonal[:, None]
        if self.trend.freedom(rows) < 1 or (rows == 1 and self.prior.mean is None):
            raise InputError("With a row left out, too few remain to settle the mean function.")
        pull = self.weights[:, : self.count] - self.weights[:, self.count :] @ self.coefficients[0]
        if self.prior.mean is None:  # The centre is the mean of the rows that remain, so it moves too.
            pull = pull + self.prepared.solve(y.new_ones(rows, 1)) * (y - self.trend.centre) / (rows - 1)
        beyond_latent = self.prepared.jittered_noise() - self.prepared.omitted_variance()
        latent = (1 / precision.clamp(min=0) - beyond_latent[:, None]).clamp(min=0)
        mean = (y - pull / precision).where(precision > 0, (y.sum(0) - y) / max(1, rows - 1))
        variance = _unbounded(latent * self.scales.square(), precision[:, 0] <= 0)
        return mean, variance, self.system.noise[:, None] * self.scales.square()
