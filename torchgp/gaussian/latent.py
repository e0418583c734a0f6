"""The posterior of f in a Gaussian problem. Inputs are checked tensors, and results are rows x columns of y."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.gaussian.functionals import Term
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.settings import SMALL_ROWS
from torchgp.gaussian.trend import CoefficientPosterior
from torchgp.kernels.structure import require_gradients
from torchgp.operators.functionals import Functionals
from torchgp.runtime.memory import surviving_oom
from torchgp.runtime.progress import warn
from torchgp.runtime.ranks import ALONE
from torchgp.solvers.base import CovarianceKind, DefinedByInverse, Factorization, Report, Solver, inner_products
from torchgp.solvers.fast_variance import bound_seconds, variance_bound
from torchgp.solvers.planning import cost_of, with_solver
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.rotation import suited
from torchgp.solvers.system import System

Result = TypeVar("Result")


class Answer(NamedTuple):
    """The posterior of m functionals (book, 2.41). The last two are for a scale of 1.

    Attributes:
        mean: (m, T).
        covariance: Of the kind that was asked for, if the trend's coefficients were known.
        trend_root: G (m, k), where G Gᵀ is what the unknown coefficients add to that.
    """

    mean: Tensor
    covariance: Tensor
    trend_root: Tensor


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: Tensor
    error: float


class Inflation(NamedTuple):
    """Factors on the posterior deviations of f, and on the noise's, that allow for uncertain hyperparameters."""

    signal: float = 1.0
    noise: float = 1.0


NO_INFLATION = Inflation()


def unbounded(variance: Tensor, rows: Tensor) -> Tensor:
    """`variance` (m, T), made infinite in the rows of this mask."""
    if rows.any():
        warn("Some results depend on a basis coefficient that the data do not settle, so their variance is infinite.")
    return variance.masked_fill(rows[:, None], torch.inf)


@dataclass(eq=False)
class LatentPosterior:
    """Column t of y has the covariance problem.scales[t]² · A, where A is `system`, on the problem's u unique inputs.

    Attributes:
        weights: A⁻¹ rhs, for the problem's right-hand side (u, T + k).
        gram: As `Trend.gram` gives it, for all rows.
        first_report: That of the solve, without the `residual`.
        stored_factor: A model file's tensors, if it has a factor.
        residual: Worked out on demand, as is `log_determinant`, with its standard error.
        leaves_out_in_blocks: Under Vecchia's approximation. A model file from before format 3 answers as it did.
    """

    problem: GaussianProblem
    system: System
    solver: Solver
    weights: Tensor
    gram: Tensor
    posterior_mean: PosteriorMean
    first_report: Report
    stored_factor: dict[str, Tensor] = field(default_factory=dict)
    residual: float | None = None
    log_determinant: tuple[float, float] | None = None
    held_factorization: Factorization | None = None
    misses_noise_free_rows: bool = False
    inflation: Inflation = NO_INFLATION
    leaves_out_in_blocks: bool = True
    _slopes_checked: bool = False

    @property
    def scales(self) -> Tensor:
        """(T,), on the posterior deviations of f."""
        return self.inflation.signal * self.problem.scales

    # The one question.

    def ask(self, functionals: Functionals, kind: CovarianceKind | None = None) -> Answer:
        """Every posterior quantity comes from here: the solver's answer, with the trend added.

        Without a `kind` of covariance, only the mean is worked out, which needs no factor.
        """
        if functionals.traced or not functionals.pointwise:
            self._require_slopes()
        if kind is None:
            smoothed = self.posterior_mean(functionals)
            covariance = smoothed[:, :0]
        else:
            smoothed, covariance = self.factorization.moments(functionals, self.posterior_mean, kind)
        if isinstance(functionals, Term):
            return self._with_trend(torch.zeros_like(smoothed), smoothed, covariance)
        return self._with_trend(functionals.of(self.problem.trend.evaluate), smoothed, covariance)

    def _with_trend(self, trend: Tensor, smoothed: Tensor, covariance: Tensor) -> Answer:
        columns = self.problem.columns
        if trend.shape[1] == columns:
            return Answer(trend + smoothed, covariance, trend[:, :0])
        coefficients, factor = self.coefficients
        unexplained = trend[:, columns:] - smoothed[:, columns:]
        mean = trend[:, :columns] + smoothed[:, :columns] + unexplained @ coefficients
        return Answer(mean, covariance, torch.linalg.solve_triangular(factor.T, unexplained, upper=True, left=False))

    def _require_slopes(self) -> None:
        if not self._slopes_checked:
            require_gradients(self.problem.kernel, self.problem.x, in_x=True)
            self.problem.trend.mean.require_slope(self.problem.x)
            self._slopes_checked = True

    # At new rows.

    def mean(self, x: Tensor) -> Tensor:
        return self.ask(Functionals(x)).mean

    def marginals(self, functionals: Functionals, fast: bool = False) -> Moments:
        """(m, T) means and variances (book, 2.25 and 2.26). `fast` takes the `variance_bound`, if there is one."""
        if fast and self.variance_bound is not None:
            answer = self.ask(functionals)._replace(covariance=self.variance_bound(functionals.x))
        else:
            answer = self.ask(functionals, "variance")
        return self._as_marginals(functionals, answer)

    def trend_marginals(self, x: Tensor) -> Moments:
        """`marginals` of the mean function alone."""
        if x.requires_grad:
            self._require_slopes()
        trend = self.problem.trend.evaluate(x)
        return self._as_marginals(
            Functionals(x), self._with_trend(trend, torch.zeros_like(trend), trend.new_zeros(len(x)))
        )

    def _as_marginals(self, functionals: Functionals, answer: Answer) -> Moments:
        trend = self.problem.trend
        variance = answer.covariance.clamp(min=0)
        if trend.unknowns:
            variance = variance + answer.trend_root.square().sum(1)
        variance = variance[:, None] * self.scales.square()
        if trend.unseen.numel() and not isinstance(functionals, Term):
            variance = unbounded(variance, trend.is_unseen(functionals.of(trend.mean.given)))
        return Moments(answer.mean, variance)

    def joint(self, x: Tensor, together: int = 0) -> tuple[Tensor, Tensor]:
        """The mean, and at scale 1 the joint covariance (m, m), or one for each set of rows (book, 2.23 and 2.24)."""
        if not together:
            job = f"The joint covariance of {len(x):,} rows"
            copies = 12 if x.requires_grad else 3
            size = 8 * copies * len(x) * (len(x) + self.posterior_mean.width)
            self.system.require(size, job, "Use predict for variances, or sample_functions.")
            self.system.announce(job, len(x) * self.variance_seconds, "sample_functions")
        self.require_seen(x)
        mean, covariance, root = self.ask(Functionals(x, together=together), "covariance")
        if root.shape[1]:
            covariance = covariance.add_(inner_products(root, root, covariance.shape))
        covariance = (covariance + covariance.mT).div_(2)
        with torch.no_grad():
            covariance.diagonal(dim1=-2, dim2=-1).clamp_(min=0)
        return mean, covariance

    def weight_function(self, x: Tensor) -> Tensor:
        """h (m, n), with mean(x) = h · y plus what a given mean function adds (book, section 2.6)."""
        self.require_exact("The weight function")
        _, weights, root = self.ask(Functionals(x), "weights")
        on_rows = self.problem.unique.shared_out((weights + root @ self.basis_weights()).T).T
        return on_rows + (1 - weights.sum(1, keepdim=True)) * self.problem.centre_shares()

    def noise_variance(self, x: Tensor) -> Tensor:
        """(m, T), what the model says of the noise of new observations. The result is where `x` is."""
        variance = self.problem.noise.at_inputs(x.to(self.system.device))
        return (variance[:, None] * (self.inflation.noise * self.problem.scales).square()).to(x.device)

    def require_exact(self, job: str) -> None:
        if self.solver.approximate:
            raise InputError(f"{job} needs an exact posterior, but this one is the {self.solver.name!r} approximation.")

    def require_seen(self, x: Tensor) -> None:
        trend = self.problem.trend
        if trend.unseen.numel() and trend.is_unseen(trend.mean.given(x)).any():
            raise InputError("Some rows depend on a basis coefficient that the data say nothing about.")

    @cached_property
    def variance_seconds(self) -> float:
        """The nominal time of one exact variance."""
        few, many = (cost_of(self.solver, replace(self.system, variances=count)) for count in (1000, 2000))
        return (many.seconds - few.seconds) / 1000 if few and many else 0.0

    @cached_property
    def variance_bound(self) -> Callable[[Tensor], Tensor] | None:
        """An upper bound on the variance at scale 1. None where the exact variance is as quick."""
        if self.solver.approximate or self.system.rows < SMALL_ROWS:
            return None
        if self.variance_seconds < bound_seconds(self.system):
            return None
        with torch.no_grad():
            return variance_bound(self.system, self.solver, self.first_report.jitter, lambda: self.factorization)

    # The trend's coefficients.

    @cached_property
    def coefficients(self) -> CoefficientPosterior:
        return self.problem.trend.coefficient_posterior(self.gram)

    def basis_coefficients(self) -> tuple[Tensor, Tensor]:
        """Of the coefficients of the user's own basis: the mean (p, T) and the covariance (p, p, T)."""
        trend = self.problem.trend
        root = torch.linalg.solve_triangular(self.coefficients.precision_factor, trend.transform.T, upper=False)
        covariance = (root.T @ root)[..., None] * self.scales.square()
        variances = covariance.diagonal().T
        identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
        variances.copy_(unbounded(variances, trend.is_unseen(identity)))
        return trend.coefficients + trend.transform @ self.coefficients.mean, covariance

    def basis_weights(self) -> Tensor:
        """V (k, u). With the coefficients integrated out, the targets' inverse covariance is A⁻¹ − Vᵀ V."""
        on_basis = self.weights[:, self.problem.columns :]
        return torch.linalg.solve_triangular(self.coefficients.precision_factor, on_basis.T, upper=False)

    # At the training rows.

    def residual_weights(self) -> Tensor:
        """α = A⁻¹ (y − the trend's posterior mean), (u, T)."""
        on_targets, on_basis = self.weights.tensor_split([self.problem.columns], 1)
        return on_targets - on_basis @ self.coefficients.mean

    def fitted_values(self) -> Tensor:
        """(n, T), the mean at the training rows: y − noise · α."""
        unique = self.problem.unique
        return unique.at_rows(unique.y - self.residual_weights() * self.factorization.noise[:, None])

    @cached_property
    def precision_diagonal(self) -> Tensor:
        """The diagonal of the unique inputs' inverse covariance, with the coefficients integrated out."""
        problem = self.problem
        rows = self.system.rows
        job = f"The diagonal of the inverse on {rows:,} rows"
        if not isinstance(self.factorization, DefinedByInverse):  # Else it is one pass over what is stored.
            self.system.announce(job, rows * self.variance_seconds, "predict on held-out rows")
        precision = self.factorization.inverse_diagonal() - self.basis_weights().square().sum(0)
        if problem.trend.freedom(rows) < rows:
            # An input with leverage 1 alone settles a coefficient, and the others say nothing of it.
            precision = precision.masked_fill(problem.unique.summed(self.leverages()) > 1 - 1e-9, 0)
        return precision

    def leverages(self) -> Tensor:
        """(n,), of the rows on the trend's basis, which is orthonormal."""
        return self.problem.trend.evaluate(self.problem.x)[:, self.problem.columns :].square().sum(1)

    @torch.no_grad()
    def log_marginal_likelihood(self) -> Estimate:
        problem = self.problem
        self.log_determinant = self.log_determinant or self.surviving_oom(self.factorization.log_determinant)
        log_determinant, error = self.log_determinant
        log_determinant_of_rows = problem.unique.log_determinant_of_rows(log_determinant)
        value = problem.trend.log_likelihood(self.gram, log_determinant_of_rows, len(problem.x), problem.scales)
        return Estimate(value, problem.columns * error / 2)

    # The solve itself.

    @property
    def has_factor(self) -> bool:
        return self.held_factorization is not None or bool(self.stored_factor)

    @property
    def factorization(self) -> Factorization:
        """Made on first use in a loaded model, since means do not need it."""
        if self.held_factorization is None:
            self.held_factorization = self._restored()
        return self.held_factorization

    @torch.no_grad()
    def _restored(self) -> Factorization:
        saved = self.first_report, self.posterior_mean.tensors() | self.stored_factor
        if self.stored_factor:
            return suited(self.solver, self.system).restore(self.system, *saved)
        return with_solver(self.system, self.solver, lambda factorization: None, saved)[1]

    def release(self) -> None:
        """Let go of the factor. Means do not need it, and variances make it again."""
        self.report()
        self.held_factorization = None

    def surviving_oom(self, work: Callable[[], Result]) -> Result:
        system = self.system
        return surviving_oom(system.device, work, system.budget, system.ranks if self.solver.collective else ALONE)

    @torch.no_grad()
    def report(self) -> Report:
        if self.residual is None:  # It costs a pass over the matrix, which a direct solver does not need.
            rhs = self.problem.right_hand_side()
            self.residual = self.surviving_oom(
                lambda: self.factorization.residual(self.weights, self.posterior_mean, rhs)
            )
        return replace(self.first_report, residual=self.residual, details=dict(self.first_report.details))

    # Copies, which share the factor.

    def noting(self, note: str) -> "LatentPosterior":
        """With this, if it is not empty, added to the reason in its report."""
        reason = "; ".join(filter(None, [self.first_report.reason, note]))
        return replace(self, first_report=replace(self.first_report, reason=reason))

    def scaled(self, factor: float) -> "LatentPosterior":
        """With this factor on the deviations of f and of all the noise. The mean stays as it is."""
        return replace(self, problem=replace(self.problem, scales=factor * self.problem.scales))

    def column(self, place: int) -> "LatentPosterior":
        """That of one column of y."""
        kept = [place, *range(self.problem.columns, self.weights.shape[1])]
        tensors = self.posterior_mean.tensors()
        tensors = {name: tensor if name == "centres" else tensor[:, kept] for name, tensor in tensors.items()}
        return replace(
            self,
            problem=self.problem.column(place),
            weights=self.weights[:, kept],
            gram=self.gram[:, kept],
            posterior_mean=suited(self.solver, self.system).posterior_mean(self.system, tensors),
            held_factorization=self.factorization,
        )
