"""Inducing points Z: K gives way to Q = k(X, Z) k(Z, Z)⁻¹ k(Z, X), which is solved in weight space."""

from collections.abc import Callable, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchgp.approximations.selection import kept_in_training
from torchgp.errors import InputError, Option, unknown_name
from torchgp.inputs import as_numbers, check_count
from torchgp.operators.covariance import Covariance
from torchgp.operators.functionals import Functionals
from torchgp.operators.fused.choice import quickest_tiles
from torchgp.operators.jitter import jitters
from torchgp.operators.low_rank import FeatureMap
from torchgp.operators.pivoted import pivoted_cholesky
from torchgp.operators.pullback import Gradients
from torchgp.operators.structured import ENTRY_FLOPS
from torchgp.operators.tiled import fill, multiply, tile_pairs
from torchgp.runtime.blas import flush
from torchgp.runtime.cholesky import try_cholesky, whiten
from torchgp.runtime.devices import tile_size
from torchgp.runtime.memory import allocate
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Cost, Factorization, Report, Roots, Solver, inner_products
from torchgp.solvers.posterior_mean import KernelMean, PosteriorMean
from torchgp.solvers.system import System
from torchgp.solvers.weight_space import WeightSpace, weight_space_memory

_METHODS = ("variational", "subset_of_regressors")
_SELECTIONS = ("pivoted", "random")
# Noise on the inducing values, as a share of their variance. The bound stays a bound with it.
_LEAST_NUGGET = 1e-10
_FEW_POINTS = 500
_MOST_MOVED = 2000
_MOST_STEPS = 200
_FEWEST_STEPS = 20


def _candidate_count(rows: int, count: int) -> int:
    return min(rows, max(4 * count, 4096))


@dataclass(frozen=True)
class Inducing(Solver):
    """A summary of the data at m inputs: O(n m²) flops, in memory that grows with m² and not with n m.

    It suits smooth functions, for which a few thousand points cover the inputs.

    Args:
        points: How many training rows to choose, or the inputs themselves, as an (m, D) array.
        method: "variational" trains on a lower bound of the likelihood (Titsias, 2009), and its variance includes
            what the points leave unexplained. "subset_of_regressors" (book, section 8.3.1) is the GP with covariance
            Q; its mean is the same, but its variance falls to zero far from the points.
        selection: "pivoted" prefers rows that those already chosen explain least; "random" ignores the kernel.
        steps: How many steps `fit` takes to move chosen rows by the gradient of the variational bound. 0 leaves them.
            None is 200 for up to 500 points, fewer for more, and 0 above 2,000. Inputs that are given never move.
    """

    name: ClassVar[str] = "inducing"
    approximate: ClassVar[bool] = True
    takes_features: ClassVar[bool] = True
    quicker: ClassVar[str] = "a smaller approximation"

    points: Any = 1024
    method: Literal["variational", "subset_of_regressors"] = "variational"
    selection: Literal["pivoted", "random"] = "pivoted"
    steps: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.points, str) or not isinstance(self.points, Sized):
            check_count("points", self.points)
            object.__setattr__(self, "points", int(self.points))
        else:  # Plain tuples cannot change afterwards, and can be saved.
            points = as_numbers(self.points, "points")
            if points.ndim not in (1, 2) or not points.numel() or not points.isfinite().all():
                raise InputError("points must be a count, or finite inputs with one row for each point.")
            object.__setattr__(self, "points", tuple(map(tuple, points.reshape(len(points), -1).tolist())))
        for name, valid in (("method", _METHODS), ("selection", _SELECTIONS)):
            if getattr(self, name) not in valid:
                raise unknown_name(name, getattr(self, name), valid)
        if self.steps is not None:
            check_count("steps", self.steps, 0)
            object.__setattr__(self, "steps", int(self.steps))
            if self.steps and not self._may_move():
                raise InputError("steps moves points that are chosen by their count, under method='variational' only.")

    def _may_move(self) -> bool:
        """Only the variational bound cannot be overfitted by the points."""
        return isinstance(self.points, int) and self.method == "variational"

    def moving_steps(self) -> int:
        """`steps`, with its default settled. A step takes time in m³, so many points get few."""
        if self.steps is not None:
            return self.steps
        if not self._may_move() or self.points > _MOST_MOVED:
            return 0
        return max(_FEWEST_STEPS, round(_MOST_STEPS * min(1, _FEW_POINTS / self.points) ** 2))

    def _count(self, system: System) -> int:
        return min(self.points, system.rows) if isinstance(self.points, int) else len(self.points)

    def _pivots(self, rows: int) -> bool:
        return self.selection == "pivoted" and isinstance(self.points, int) and self.points < rows

    def cost(self, system: System) -> Cost:
        n = system.rows
        m = self._count(system)
        choosing = _candidate_count(n, m) * m if self._pivots(n) else 0
        flops = (n * m**2 + m**3) * (6 if system.gradient else 2) + 2 * m**2 * system.variances + choosing * m
        entries = m * (n * (10 if system.gradient else 6) + system.variances)
        memory = max(weight_space_memory(system, m) + 16 * m**2, 10 * choosing)
        return Cost(system.seconds(flops, entries), memory, size=flops + ENTRY_FLOPS * entries)

    def choose(self, kernel: Covariance, x: Tensor, seed: int) -> Tensor:
        """The numbers of the rows of `x` to take, where `points` is a count."""
        random = Random(seed, x.device)
        if not self._pivots(len(x)):
            return random.subset(len(x), self.points)
        candidates = random.subset(len(x), _candidate_count(len(x), self.points))
        rows = pivoted_cholesky(kernel, x[candidates], self.points, random).rows
        # The kernel may need no more now, but training can shorten its range.
        spare = candidates[torch.ones_like(candidates, dtype=torch.bool).index_fill_(0, rows, False)]
        return torch.cat([candidates[rows], spare[: self.points - len(rows)]])

    def factorize(self, system: System) -> "Projection":
        job = f"{self._count(system):,} inducing points"
        system.require(self.cost(system).memory, job, f"Use fewer points, or raise {Option('memory_limit')}.")
        if isinstance(self.points, int):
            rows = kept_in_training(system, lambda: self.choose(system.kernel, system.x, system.seed))
            return Projection(system, self, Nystrom.at(system.kernel, system.x[rows]), rows)
        centres = system.noise.new_tensor(self.points)
        if centres.shape[1] != system.x.shape[1] or not system.x.is_floating_point():
            raise InputError(f"The inducing points have {centres.shape[1]} numeric column(s), unlike the rows of x.")
        return Projection(system, self, Nystrom.at(system.kernel, centres))

    def restore(self, system: System, report: Report, tensors: dict[str, Tensor]) -> "Projection":
        return Projection(system, self, Nystrom.at(system.kernel, tensors["centres"]), root=tensors.get("root"))


def nugget_root(prior: Tensor) -> tuple[Tensor, float]:
    """The Cholesky factor of k(Z, Z), and the least nugget that allows it. `prior` is overwritten."""
    flush(prior, out=prior)
    variances = prior.diagonal().clone()
    for nugget in jitters("The inducing points' covariance", _LEAST_NUGGET):
        prior.diagonal().copy_((variances * (1 + nugget)).where(variances > 0, 1.0))
        root, failure = try_cholesky(prior)
        if not failure:
            break
    return flush(root), nugget


@dataclass(frozen=True)
class Nystrom(FeatureMap):
    """φ(x) = L⁻¹ k(Z, x), where L Lᵀ is k(Z, Z) with a `nugget`; so φ(x) · φ(x') = Q(x, x')."""

    centres: Tensor
    root: Tensor
    nugget: float

    @classmethod
    def at(cls, kernel: Covariance, centres: Tensor) -> "Nystrom":
        centres = centres.detach()
        count = len(centres)
        prior = fill(kernel.tiles(centres, centres), allocate(count, count, torch.float64, centres.device))
        return cls(kernel, count, centres, *nugget_root(prior))

    def features(self, x: Tensor) -> Tensor:
        cross = Functionals(x if torch.is_grad_enabled() else x.detach()).cross(self.kernel, self.centres)
        return flush(whiten(self.root, flush(cross)))

    def unwhiten(self, coefficients: Tensor) -> Tensor:
        """The weights of k(·, Z) that give the same function."""
        return torch.linalg.solve_triangular(self.root.T, coefficients, upper=True)

    # Whitening the few sums, and not every row, makes these two O(n m).

    def project(self, x: Tensor, values: Tensor) -> Tensor:
        total = values.new_zeros(values.shape[1], self.count)
        tiles = quickest_tiles(self.kernel, x, self.centres)
        for rows, columns in tile_pairs(len(x), self.count, tile_size(x.device)):
            total[:, columns].addmm_(values[rows].T, tiles(rows, columns))
        return torch.linalg.solve_triangular(self.root, total.T, upper=False)

    def expand(self, x: Tensor, coefficients: Tensor) -> Tensor:
        if x.requires_grad and torch.is_grad_enabled():
            return self.features(x) @ coefficients
        return multiply(quickest_tiles(self.kernel, x, self.centres), len(x), self.unwhiten(coefficients))


class Projection(WeightSpace):
    """A = Q + Λ. The variational bound adds tr(Λ⁻¹ (K − Q)) to log |A|, and K − Q to predicted covariances."""

    basis: Nystrom

    def __init__(
        self, system: System, options: Inducing, basis: Nystrom, rows: Tensor | None = None, root: Tensor | None = None
    ) -> None:
        super().__init__(system, options.name, basis, root)
        self.variational = options.method == "variational"
        self.chosen_rows = rows
        details = {"points": basis.count, "nugget": basis.nugget, "unexplained": self.trace / system.rows}
        self.report = replace(self.report, details=details)

    @cached_property
    def trace(self) -> float:
        """tr(Λ⁻¹ (K − Q)), where tr(Λ⁻¹ Q) = tr(C − I)."""
        total = (self.system.kernel.diagonal(self.system.x) / self.noise).sum()
        return max(0.0, (total - self.root.square().sum()).item() + self.basis.count)

    def omitted_trace(self) -> float:
        return self.trace if self.variational else 0.0

    def log_determinant(self) -> tuple[float, float]:
        return super().log_determinant()[0] + self.omitted_trace(), 0.0

    def _posterior_mean(self, coefficients: Tensor) -> PosteriorMean:
        return KernelMean(self.system, self.basis.unwhiten(coefficients).contiguous(), self.basis.centres)

    def _beyond_features(self, asked: Functionals, features: Tensor, joint: bool) -> Tensor | float:
        if not self.variational:
            return 0.0
        return asked.prior(self.system.kernel, joint) - inner_products(features, features, asked.shape(joint))

    def roots(self, dense: Callable[[Factorization], Roots]) -> Roots:
        features = self.basis.unwhiten(self.identity())
        if self.variational:
            return Roots(self.system.kernel, features, self.whiten(features))
        return Roots(None, features[:, :0], self.whiten(features))

    def nugget(self) -> Tensor:
        return self.basis.nugget * self.system.diagonal

    def _unexplained(self, x: Tensor, features: Tensor) -> Tensor:
        return self.system.kernel.diagonal(x) - features.square().sum(1)

    def omitted_variance(self) -> Tensor | float:
        if not self.variational:
            return 0.0
        blocks = (self.system.x[rows] for rows in self.basis.chunks(self.system.x))
        return torch.cat([self._unexplained(x, self.basis.features(x)) for x in blocks])

    def omitted_covariance(self, sets: Tensor) -> Tensor | float:
        asked = Functionals(sets.flatten(0, 1), together=sets.shape[1])
        return self._beyond_features(asked, self.basis.features(asked.x), joint=True)

    def error_paths(self, prior: Callable[[Tensor], Tensor], count: int, random: Random) -> Callable[[Tensor], Tensor]:
        """Draws of the weights, and for the variational posterior what Z leaves unexplained of a draw of the prior."""
        basis = self.basis
        coefficients = torch.linalg.solve_triangular(self.root.T, random.normal(basis.count, count), upper=True)
        if not self.variational:
            return lambda x: basis.expand(x, coefficients).T
        nugget = (basis.nugget * basis.kernel.diagonal(basis.centres)).sqrt()[:, None]
        at_centres = prior(basis.centres).T + nugget * random.normal(basis.count, count)
        coefficients -= torch.linalg.solve_triangular(basis.root, at_centres, upper=False)
        return lambda x: prior(x) + basis.expand(x, coefficients).T

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """With G the gradient for Q, that for k(X, Z) is 2 G Φ L⁻¹, and that for k(Z, Z) is −L⁻ᵀ Φᵀ G Φ L⁻¹."""
        basis = self.basis
        x = self.system.x
        kernel = self.system.kernel
        pullback = self.system.operator.pullback()
        # Centres that are training rows move with them.
        centres = basis.centres if self.chosen_rows is None else pullback.x2
        among = torch.arange(basis.count, device=x.device) if self.chosen_rows is None else self.chosen_rows
        on_left, on_right = basis.project(x, torch.cat([left, right], 1)).chunk(2, 1)
        on_noise = []
        for rows, features, on_features, on_own_noise in self.feature_gradients(left, right, on_right, weight):
            if self.variational:
                share = weight / self.noise[rows]
                on_features.addcmul_(features, share[:, None], value=-2)
                on_own_noise -= share * self._unexplained(x[rows], features) / self.noise[rows]
                pullback.add(share, kernel.diagonal, (pullback.x1, rows))
            pullback.add(basis.unwhiten(on_features.T).T, kernel.dense, (pullback.x1, rows), (centres, among))
            on_noise.append(on_own_noise)
        core = (self.identity() - torch.cholesky_inverse(self.root)).addmm_(on_left, on_right.T, beta=weight)
        if self.variational:
            core.addmm_(self.root, self.root.T, alpha=-weight).diagonal().add_(weight)
        on_prior = basis.unwhiten(basis.unwhiten(core).T).neg_()
        on_prior.diagonal().mul_(1 + basis.nugget)
        for rows in basis.chunks(basis.centres):
            pullback.add(on_prior[rows], kernel.dense, (centres, among[rows]), (centres, among))
        return pullback.gradients(), torch.cat(on_noise)

    def stored(self) -> dict[str, Tensor]:
        return {**super().stored(), "centres": self.basis.centres}
