"""A copy of a posterior whose `predict` can be recorded: it reads numbers, and its latent posteriors ask no solver.

Everything else is the posterior's own code, so every encoding, layout, likelihood and mixture is served as it predicts.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from os import PathLike
from typing import Any, NamedTuple, Protocol, Self, cast

import torch
from torch import Tensor

from torchgp.circuits.recorder import Unrecordable
from torchgp.data.encoding import TableEncoder
from torchgp.errors import InputError, MemoryLimitError, NumericalError
from torchgp.gaussian.latent import Answer, LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.inputs import Data
from torchgp.operators.functionals import Functionals
from torchgp.outputs.base import GroupPosterior
from torchgp.posterior.prediction import Prediction
from torchgp.posterior.state import PosteriorState
from torchgp.runtime.cholesky import try_cholesky
from torchgp.runtime.memory import format_bytes
from torchgp.runtime.ranks import ALONE
from torchgp.solvers.base import CovarianceKind, Factorization, HasRoots, Roots
from torchgp.solvers.posterior_mean import Expansion, KernelMean, PosteriorMean
from torchgp.solvers.split import SplitMean


class Servable(Protocol):
    """What is needed here of a `Posterior`."""

    _state: PosteriorState

    @property
    def members(self) -> Sequence["Servable"]: ...

    def with_members(self, members: Any) -> "Servable": ...

    def predict(self, x: Data) -> Prediction: ...

    def mean(self, x: Data) -> Tensor: ...

    def save(self, path: str | PathLike[str]) -> None: ...


class _StandIn(LatentPosterior):
    @classmethod
    def of(cls, latent: LatentPosterior) -> Self:
        return cls(**{field.name: getattr(latent, field.name) for field in fields(LatentPosterior)})


class Supplied(_StandIn):
    """Its means (m, T), and its variances (m,) at a scale of 1, come from `supply`."""

    supply: Callable[[Tensor], Moments]

    def marginals(self, functionals: Functionals, fast: bool = False) -> Moments:
        mean, variance = self.supply(functionals.x)
        return Moments(mean, variance[:, None] * self.scales.square())


class Expanded(_StandIn):
    """With c = k(x, X), the mean is c · weights (book, 2.25) and the variance k(x, x) − |c · explained|² (2.26).

    In weight space c holds the features or the inducing points' covariances, and |c · uncertain|² is added (2.11).
    """

    expansion: Expansion
    matrix: Tensor
    roots: Roots | None

    @classmethod
    def of(cls, latent: LatentPosterior, variance: bool = True) -> Self:
        expanded = super().of(latent)
        expansion = _expansion_of(latent)
        expanded.expansion = expansion
        expanded.matrix = expansion.matrix
        expanded.roots = _roots(latent, expansion) if variance else None
        return expanded

    def ask(self, functionals: Functionals, kind: CovarianceKind | None = None) -> Answer:
        x = functionals.x
        design = self.expansion.design(x)
        variance = x.new_zeros(len(x))
        if kind is not None and self.roots is not None:
            kernel, explained, uncertain = self.roots
            prior = variance if kernel is None else kernel.diagonal(x)
            variance = prior - (design @ explained).square().sum(1) + (design @ uncertain).square().sum(1)
        return self._with_trend(self.problem.trend.evaluate(x), design @ self.matrix, variance)


def _expansion_of(latent: LatentPosterior) -> Expansion:
    """The solver's own form of the mean, or else the plain one that every exact posterior has."""
    if _is_expansion(latent.posterior_mean):
        return cast(Expansion, latent.posterior_mean)
    if latent.solver.approximate:
        raise InputError(
            f"The {latent.solver.name!r} approximation searches for neighbours, so it cannot be exported. Use "
            "compile, or inducing points."
        )
    return KernelMean(latent.system, latent.weights)


def _is_expansion(mean: PosteriorMean) -> bool:
    return _is_expansion(mean.rest) if isinstance(mean, SplitMean) else isinstance(mean, Expansion)


def _roots(latent: LatentPosterior, expansion: Expansion) -> Roots:
    factorization = latent.factorization
    if expansion is latent.posterior_mean and isinstance(factorization, HasRoots):
        return factorization.roots(_dense_roots)
    return _dense_roots(factorization)


def _dense_roots(factorization: Factorization) -> Roots:
    system = factorization.system
    needed = 24 * system.rows**2
    if needed > system.budget:
        raise MemoryLimitError(
            f"Exporting variances for {system.rows:,} training rows needs {format_bytes(needed)}, but "
            f"{format_bytes(system.budget)} are available. Use inducing points; or variance=False, unless the mean "
            "needs them for a transform or a link."
        )
    matrix = system.operator.between(system.x).to_dense()
    matrix.diagonal().add_(factorization.noise)
    matrix, failed = try_cholesky(matrix)
    if failed:
        raise NumericalError("The dense covariance matrix is singular. Add noise, or use variance=False.")
    identity = torch.eye(system.rows, dtype=matrix.dtype, device=matrix.device)
    explained = torch.linalg.solve_triangular(matrix.T, identity, upper=True)
    return Roots(system.kernel, explained, matrix.new_zeros(system.rows, 0))


class StandIns(NamedTuple):
    """For one member: its encoder, and the latent posterior of each of its groups."""

    encoder: TableEncoder | None
    latents: Sequence[LatentPosterior]


def standing_in(posterior: Servable, stand_ins: Sequence[StandIns], checks_rows: bool) -> Servable:
    """Unless it `checks_rows`, it does not ask whether they suit the kernel."""
    members = []
    for member, parts in zip(posterior.members, stand_ins, strict=True):
        state = state_with(member._state, parts)
        if not checks_rows:
            vars(state)["kernel_checks_rows"] = False
        members.append(cast(Any, type(member))(state))
    return posterior.with_members(members)


def state_with(state: PosteriorState, stand_ins: StandIns) -> PosteriorState:
    first = copy.copy(state.models[0])
    first.encoding = stand_ins.encoder
    pairs = zip(state.groups, stand_ins.latents, strict=True)
    groups: list[GroupPosterior] = [replace(group, latent=latent) for group, latent in pairs]
    settings = replace(state.settings, ranks=ALONE)
    return replace(state, models=[first, *state.models[1:]], groups=groups, settings=settings)


@contextlib.contextmanager
def refusing(job: str) -> Iterator[None]:
    """Inside the block, what cannot be recorded is an error that says that the model cannot be `job`."""
    try:
        yield
    except Unrecordable as reason:
        raise InputError(f"The model cannot be {job}: {reason}") from None
