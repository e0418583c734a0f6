"""A = K ⊗ B + D ⊗ Σ, for complete correlated outputs, as T problems of one output that any solver can take.

One matrix W makes both Wᵀ B W = diag(λ) and Wᵀ Σ W = diag(μ). The columns of Y W are then independent, with the
covariances λⱼ K + μⱼ D (Rakitsch, Lippert, Borgwardt and Stegle, 2013). M = W⁻ᵀ turns them back.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchgp.operators.coregionalized import Component, CoregionalizedOperator, OutputPairs
from torchgp.operators.functionals import Functionals
from torchgp.operators.pullback import Gradients
from torchgp.runtime.cholesky import try_cholesky
from torchgp.solvers.base import Cost, CovarianceKind, Factorization, Moments, Report, Solution, Solver, Storable
from torchgp.solvers.posterior_mean import PosteriorMean
from torchgp.solvers.split import around_features
from torchgp.solvers.system import Carryover, System
from torchgp.storage.sections import Tensors, under

# Up to this many pairs, one matrix is quicker than T.
_FEW_PAIRS = 500
# A λ of 0 would have no gradient, since it is reached through its logarithm.
_LEAST_SIGNAL = 1e-30


def _numbered(parts: list[Tensors]) -> Tensors:
    return {f"output.{place}.{name}": tensor for place, part in enumerate(parts) for name, tensor in part.items()}


@dataclass
class Rotation:
    """`forward` is W, `back` is M, `signals` are λ, `noises` are μ, and `along` is the diagonal of D."""

    pairs: OutputPairs
    forward: Tensor
    back: Tensor
    signals: Tensor
    noises: Tensor
    along: Tensor
    _components: dict[int, Component] = field(default_factory=dict)

    @classmethod
    @torch.no_grad()
    def find(cls, pairs: OutputPairs, diagonal: Tensor) -> "Rotation | None":
        """None unless there is one B, and the rows' noises are all multiples of one matrix."""
        if not pairs.complete:
            return None
        (_, root), *other_kernels = pairs.kernel.latent_kernels()
        if other_kernels:
            return None
        table = diagonal.view(len(pairs.rows), -1)
        shared = pairs.kernel.shared_noise(pairs.rows)
        sizes = table if shared is None else torch.cat([table, shared[0][:, None]], 1)
        typical = sizes.amax(0)
        along = (sizes / typical).nan_to_num(0.0).amax(1)
        if ((sizes - along.outer(typical)).abs() > 1e-13 * sizes).any():
            return None
        noise = typical[: len(root)].diag() + (0 if shared is None else typical[-1] * shared[1])
        # Whitening by a balanced sum serves even where B or Σ is singular.
        ratios = noise.diagonal() / root.square().sum(1)
        ratios = ratios[ratios.isfinite() & (ratios > 0)]
        total = noise + (ratios.median() if len(ratios) else 1.0) * root @ root.T
        lower, failure = try_cholesky(total)
        if failure or (lower.diagonal().square() < 1e-10 * total.diagonal()).any():
            return None
        white = torch.linalg.solve_triangular(lower, torch.eye(len(root)).to(lower), upper=False)
        vectors = torch.linalg.eigh(white @ noise @ white.T).eigenvectors
        forward = white.T @ vectors
        signals = (root.T @ forward).square().sum(0)
        noises = (forward * (noise @ forward)).sum(0).clamp(min=0)
        return cls(pairs, forward, lower @ vectors, signals.clamp(min=_LEAST_SIGNAL * signals.max()), noises, along)

    def tensors(self) -> Tensors:
        return {name: getattr(self, name) for name in ("forward", "back", "signals", "noises")}

    def as_saved(self, tensors: Tensors) -> "Rotation":
        """Another machine's eigenvectors may have other signs."""
        forward, back, signals, noises = map(tensors.__getitem__, self.tensors())
        return Rotation(self.pairs, forward, back, signals, noises, self.along)

    def __len__(self) -> int:
        return len(self.signals)

    def component(self, whole: System, place: int) -> Component:
        if place not in self._components:
            noise = self.noises[place] * self.along
            scale = self.signals[place].item()
            self._components[place] = self.pairs.kernel.component(self.pairs.rows, scale, noise, whole.gradient)
        return self._components[place]

    def system(self, whole: System, place: int) -> System:
        """Warm starts are not kept, since the rotation changes with each step."""
        operator, split, _ = self.component(whole, place)
        noise = self.noises[place] * self.along
        carryover = None if whole.carryover is None else Carryover()
        budget = whole.budget // len(self)
        return replace(whole, operator=operator, noise=noise, split=split, budget=budget, carryover=carryover)

    def apart(self, values: Tensor, matrix: Tensor) -> list[Tensor]:
        """From (n T, k) to T tensors (n, k), each a column of the table times `matrix`."""
        return list(torch.einsum("ntk,tj->jnk", values.unflatten(0, (-1, len(self))), matrix).contiguous())

    def joined(self, parts: list[Tensor], matrix: Tensor) -> Tensor:
        """The table whose columns are `parts`, times `matrix`ᵀ, as (n T, ...)."""
        return torch.einsum("jn...,tj->nt...", torch.stack(parts), matrix).flatten(0, 1)

    def on_rows(self, asked: Functionals) -> Functionals:
        """Pairs are asked for in whole rows."""
        rows = asked.x[:: len(self), : self.pairs.kernel.dimensions]
        return replace(asked, x=rows, together=asked.together // len(self))

    def on_pairs(self, asked: Functionals, parts: list[Tensor], matrix: Tensor) -> Tensor:
        """`joined`, for answers about `on_rows(asked)`. Nothing has a slope in a pair's numbers."""
        width = self.on_rows(asked).width
        extra = asked.width - width
        joined = self.joined([part.unflatten(0, (-1, width)) for part in parts], matrix)
        return torch.cat([joined, joined.new_zeros(len(joined), extra, *joined.shape[2:])], 1).flatten(0, 1)


def suited(solver: Solver, system: System) -> Solver:
    """`solver`, on each rotated output where that is possible and worth while, or else around any large features."""
    operator = system.operator
    if isinstance(operator, CoregionalizedOperator) and not (system.gradient and operator.inputs_need_gradient):
        pairs = operator.layout
        plain = around_features(solver, system)
        if pairs.rotation is None:
            pairs.rotation = [Rotation.find(pairs, system.noise.detach())]
        if pairs.rotation[0] is not None and (system.rows > _FEW_PAIRS or plain.cost(system) is None):
            return ByOutputs(solver, pairs.rotation[0])
    return around_features(solver, system)


@dataclass(frozen=True)
class RotatedMean:
    rotation: Rotation
    parts: list[PosteriorMean]

    def __call__(self, asked: Functionals) -> Tensor:
        rows = self.rotation.on_rows(asked)
        return self.rotation.on_pairs(asked, [part(rows) for part in self.parts], self.rotation.back)

    @property
    def width(self) -> int:
        return max(part.width for part in self.parts)

    def tensors(self) -> Tensors:
        return self.rotation.tensors() | _numbered([part.tensors() for part in self.parts])


@dataclass(frozen=True)
class ByOutputs(Solver):
    inner: Solver
    rotation: Rotation

    def _problems(self, system: System, rotation: Rotation) -> Iterator[tuple[Solver, System]]:
        for place in range(len(rotation)):
            rotated = rotation.system(system, place)
            yield around_features(self.inner, rotated), rotated

    def cost(self, system: System) -> Cost | None:
        count = len(self.rotation)
        solver, first = next(self._problems(system, self.rotation))
        cost = solver.cost(replace(first, variances=system.variances // count))
        if cost is None:
            return None
        return Cost(count * cost.seconds, count * cost.memory, cost.exact, count * cost.size)

    def factorize(self, system: System) -> "Rotated":
        parts = [solver.factorize(rotated) for solver, rotated in self._problems(system, self.rotation)]
        return Rotated(system, self.rotation, parts)

    def restore(self, system: System, report: Report, tensors: Tensors) -> "Rotated":
        rotation = self.rotation.as_saved(tensors)
        parts = []
        for place, (solver, rotated) in enumerate(self._problems(system, rotation)):
            saved = under(f"output.{place}", tensors)
            jitter = saved.pop("jitter").item() if "jitter" in saved else 0.0
            parts.append(solver.restore(rotated, replace(report, jitter=jitter), saved))
        return Rotated(system, rotation, parts)

    def posterior_mean(self, system: System, tensors: Tensors) -> RotatedMean:
        rotation = self.rotation.as_saved(tensors)
        parts = [
            solver.posterior_mean(rotated, under(f"output.{place}", tensors))
            for place, (solver, rotated) in enumerate(self._problems(system, rotation))
        ]
        return RotatedMean(rotation, parts)


class Rotated(Factorization):
    """A⁻¹ = (I ⊗ W) diag(Aⱼ⁻¹) (I ⊗ W)ᵀ, where `parts` have the Aⱼ."""

    def __init__(self, system: System, rotation: Rotation, parts: list[Factorization]) -> None:
        worst = max((part.report for part in parts), key=lambda report: report.jitter)
        reason = "; ".join(filter(None, [f"as {len(parts)} rotated outputs", worst.reason]))
        super().__init__(system, replace(worst, reason=reason, details=worst.details | {"outputs": len(parts)}))
        self.rotation = rotation
        self.parts = parts

    def _with_sides(self, rhs: Tensor) -> Iterator[tuple[Factorization, Tensor]]:
        return zip(self.parts, self.rotation.apart(rhs, self.rotation.forward), strict=True)

    @cached_property
    def noise(self) -> Tensor:
        added = [part.noise - part.system.noise for part in self.parts]
        return self.system.noise + self.rotation.joined(added, self.rotation.back.square())

    def solve(self, rhs: Tensor) -> Tensor:
        return self.rotation.joined([part.solve(side) for part, side in self._with_sides(rhs)], self.rotation.forward)

    def fit(self, rhs: Tensor) -> Solution:
        rotation = self.rotation
        solutions = [part.fit(side) for part, side in self._with_sides(rhs)]
        weights = rotation.joined([solution.weights for solution in solutions], rotation.forward).contiguous()
        left, right = (torch.cat([solution.halves[half] for solution in solutions]) for half in (0, 1))
        history = max((solution.residuals for solution in solutions), key=len)
        posterior_mean = RotatedMean(rotation, [solution.posterior_mean for solution in solutions])
        return Solution(weights, posterior_mean, (left, right), history)

    def residual(self, weights: Tensor, posterior_mean: PosteriorMean, rhs: Tensor) -> float:
        rotated_weights = self.rotation.apart(weights, self.rotation.back)
        means = cast(RotatedMean, posterior_mean).parts
        sides = self.rotation.apart(rhs, self.rotation.forward)
        arguments = zip(self.parts, rotated_weights, means, sides, strict=True)
        return max(part.residual(solved, mean, side) for part, solved, mean, side in arguments)

    def log_determinant(self) -> tuple[float, float]:
        values, errors = zip(*(part.log_determinant() for part in self.parts), strict=True)
        return sum(values) + 2 * len(self.rotation.along) * self.rotation.back.slogdet()[1].item(), sum(errors)

    def determinant_is_free(self) -> bool:
        return all(part.determinant_is_free() for part in self.parts)

    def moments(self, asked: Functionals, posterior_mean: PosteriorMean, kind: CovarianceKind) -> Moments:
        assert kind != "weights"
        rotation = self.rotation
        back = self.rotation.back
        rows = rotation.on_rows(asked)
        pairs = zip(self.parts, cast(RotatedMean, posterior_mean).parts, strict=True)
        answers = [part.moments(rows, part_mean, kind) for part, part_mean in pairs]
        means, covariances = map(list, zip(*answers, strict=True))
        mean = rotation.on_pairs(asked, means, back)
        if kind == "variance":
            return mean, rotation.on_pairs(asked, covariances, back.square())
        joint = torch.einsum("j...ab,stj->...asbt", torch.stack(covariances), back[:, None] * back)
        return mean, joint.flatten(-4, -3).flatten(-2)

    def _blocks(self, diagonals: list[Tensor]) -> Tensor:
        """(n, T, T), from the diagonals of the parts' inverses."""
        return self.rotation.forward * torch.stack(diagonals, 1)[:, None] @ self.rotation.forward.T

    def inverse_blocks(self, members: Tensor) -> Tensor:
        return self._blocks([part.inverse_diagonal() for part in self.parts])[members.amax(1) // len(self.parts)]

    def gradient(self, left: Tensor, right: Tensor, weight: float) -> tuple[Gradients, Tensor]:
        """No eigenvector is differentiated, so equal eigenvalues do no harm.

        Rotated, the gradient for B is leftᵀ K right, but for its diagonal, which is each part's for its own λ.
        """
        rotation = self.rotation
        pairs = self.rotation.pairs
        pullback = self.system.operator.pullback()
        lefts, rights = (rotation.apart(side, rotation.back) for side in (left, right))
        pulled = pairs.matrices[0].product(torch.cat(rights, 1)).unflatten(1, (len(rotation), -1))
        on_signal = torch.einsum("ink,njk->ij", torch.stack(lefts), pulled)
        diagonals = []
        for place, (part, first, second) in enumerate(zip(self.parts, lefts, rights, strict=True)):
            gradients, on_noise = part.gradient(first, second, weight)
            operator, _, log_scale = rotation.component(self.system, place)
            found = dict(zip(operator.source.leaves, gradients[2:], strict=True))
            on_signal[place, place] = cast(Tensor, found.pop(log_scale)) / rotation.signals[place]
            pullback.add_found(found)
            diagonals.append(on_noise - (first * second).sum(1))
        on_signal = rotation.forward @ on_signal @ rotation.forward.T

        def signal() -> Tensor:
            _, root = pairs.kernel.latent_kernels()[0]
            return root @ root.T

        pullback.add(on_signal, signal)
        on_rows = self._blocks(diagonals) + pairs.table(left) @ pairs.table(right).mT
        if pairs.kernel.shared_noise(pairs.rows[:1]) is not None:

            def shared() -> Tensor:
                along, matrix = cast(tuple[Tensor, Tensor], pairs.kernel.shared_noise(pairs.rows))
                return along[:, None, None] * matrix

            pullback.add(on_rows, shared)
        return pullback.gradients(), on_rows.diagonal(dim1=1, dim2=2).flatten()

    def stored(self) -> Tensors:
        parts = [part.stored() if isinstance(part, Storable) else {} for part in self.parts]
        jitters = (self.system.noise.new_tensor(part.report.jitter) for part in self.parts)
        return _numbered([tensors | {"jitter": jitter} for tensors, jitter in zip(parts, jitters, strict=True)])
