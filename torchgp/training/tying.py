"""A hierarchical prior that ties a kernel's ARD lengthscales together.

With few rows for each, free lengthscales fit the noise, and intervals come out far too narrow. So each log ℓ_d, taken
beside its column's spread, has the prior N(μ, τ²), and is integrated out under a Gaussian N(m_d, s_d²) by maximising
the variational bound. μ and τ have closed forms. The model keeps the mean of each 1 / ℓ_d.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels.stationary.radial import is_radial
from torchgp.model.model import GPModel
from torchgp.operators import neighbourhoods
from torchgp.operators.distances import ALL
from torchgp.parameters import hyperparameters_of
from torchgp.runtime.randomness import Random
from torchgp.training.objectives import FullLikelihood, Objective
from torchgp.training.variables import Variables
from torchgp.user_code import is_built_in

ROWS_A_LENGTHSCALE = 20
"""From this many rows for each, the prior changes next to nothing, and is left out."""
_FIRST_DEVIATION = 0.2
_ASSESSED_DRAWS = 4
_MOST_FIXED_COLUMNS = 10
_MOST_FIXED_ENTRIES = 2**17


def tied_lengthscales(model: GPModel, rows: int) -> list[Hyperparameter]:
    """Those that came from the data, have a value for each of several columns, and have no prior of their own."""
    tied = [
        parameter
        for parameter in hyperparameters_of(model.kernel).values()
        if parameter.name == "lengthscale" and parameter.raw.numel() > 1
        if parameter.suggested and parameter.trainable and parameter.prior is None
    ]
    return tied if rows < ROWS_A_LENGTHSCALE * sum(lengthscale.raw.numel() for lengthscale in tied) else []


def _imagined(columns: Tensor) -> float:
    """A few columns say little of τ, so they are pooled with up to one imagined column that has τ = 1."""
    return min(1.0, 3 / len(columns))


def tie(inner: Objective, tied: list[Hyperparameter], log_deviations: list[Tensor] | None = None) -> Objective:
    """The objective that trains `inner`'s model under the prior."""
    if not tied:
        return inner
    return (FixedDraws if FixedDraws.suits(inner, tied) else TiedLikelihood)(inner, tied, log_deviations)


class TiedLikelihood(Objective):
    """The variational bound on an `inner` objective. Each step draws the lengthscales, in mirrored pairs."""

    interval = 20
    patience = 2
    slack = 0.05

    def __init__(
        self, inner: Objective, tied: list[Hyperparameter], log_deviations: list[Tensor] | None = None
    ) -> None:
        super().__init__(inner.model, inner.groups, replace(inner.settings, progress=inner.progress))
        self.inner = inner
        self.tied = tied
        first = math.log(_FIRST_DEVIATION)
        self.own_tensors = log_deviations or [
            torch.full_like(lengthscale.raw, first).requires_grad_() for lengthscale in tied
        ]

    @property
    def name(self) -> str:
        return self.inner.name

    def assessed_rows(self, number: int) -> Tensor | slice:
        return self.inner.assessed_rows(number)

    def spreads(self) -> list[Tensor]:
        """Each kernel's τ."""
        spreads = []
        for lengthscale, logs in zip(self.tied, self.own_tensors, strict=True):
            means = (lengthscale.value / (1 if lengthscale.hints.natural is None else lengthscale.hints.natural)).log()
            squares = (means - means.mean()).square().sum() + (2 * logs).exp().sum()
            spreads.append(((squares + _imagined(logs)) / (len(logs) + _imagined(logs))).sqrt())
        return spreads

    @torch.no_grad()
    def settle(self) -> None:
        """Move to the mean of each 1 / ℓ_d. At m_d, the columns that may matter a little would count for too little."""
        for lengthscale, logs in zip(self.tied, self.own_tensors, strict=True):
            lengthscale.raw.sub_((2 * logs).exp() / 2)

    def _divergence(self) -> Tensor:
        """From the prior, in nats a row."""
        pairs = zip(self.spreads(), self.own_tensors, strict=True)
        divergences = [(len(logs) + _imagined(logs)) * spread.log() - logs.sum() for spread, logs in pairs]
        return torch.stack(divergences).sum() / self.targets

    @contextlib.contextmanager
    def _drawn(self, number: int) -> Iterator[list[Tensor]]:
        """Move the lengthscales by one draw inside the block. It gives the moves, which autograd follows."""
        random = Random(self.settings.seed * 2**32 + number // 2, self.device)
        moves = [logs.exp() * random.normal(len(logs)) * (-1) ** number for logs in self.own_tensors]
        starts = [lengthscale.start for lengthscale in self.tied]
        try:
            for lengthscale, move in zip(self.tied, moves, strict=True):
                lengthscale.start = lengthscale.start * move.detach().exp()
            yield moves
        finally:
            for lengthscale, start in zip(self.tied, starts, strict=True):
                lengthscale.start = start

    def loss(self, step: int) -> Tensor:
        tensors = [tensor for tensor in self.model.parameters() if tensor.requires_grad]
        with self._drawn(_ASSESSED_DRAWS + step) as moves:
            loss = self.inner.loss(step)
            slopes = dict(zip(tensors, torch.autograd.grad(loss, tensors, materialize_grads=True), strict=True))
        # A move changes the loss as the same change of `raw` would.
        pairs = [
            *slopes.items(),
            *((move, slopes[lengthscale.raw]) for lengthscale, move in zip(self.tied, moves, strict=True)),
        ]
        linear = torch.stack([(tensor * slope).sum().double() for tensor, slope in pairs]).sum()
        return loss.detach() + (linear - linear.detach()) + self._divergence()

    @torch.no_grad()
    def assess(self) -> float:
        total = 0.0
        for number in range(_ASSESSED_DRAWS):
            with self._drawn(number):
                total += self.inner.assess()
        return total / _ASSESSED_DRAWS + self._divergence().item()


class FixedDraws(TiedLikelihood):
    """The bound as an average over the same few draws at every step, for one radial kernel on a small table.

    A draw then only scales the columns, so all are factorised in one batch. And the loss is smooth, so Newton's
    method takes a dozen or two steps where Adam takes hundreds.
    """

    interval = Objective.interval
    patience = Objective.patience
    slack = Objective.slack
    damping = FullLikelihood.damping

    @staticmethod
    def suits(inner: Objective, tied: list[Hyperparameter]) -> bool:
        kernel = inner.model.kernel
        columns = tied[0].raw.numel()
        plain = is_radial(kernel) and is_built_in(type(kernel)) and kernel.axis_aligned and not kernel.compact
        entries = sum(group.unique_count**2 for group in inner.groups) * 2 * (columns + 2)
        small = columns <= _MOST_FIXED_COLUMNS and entries <= _MOST_FIXED_ENTRIES
        linear = not any(trend.unknowns for trend in inner.trends)  # In the gram, which can then be averaged.
        return plain and small and linear and isinstance(inner, FullLikelihood) and inner.exact

    @property
    def exact(self) -> bool:
        return True

    def scoring_interval(self, variables: Variables) -> int | None:
        return self.inner.scoring_interval(variables)

    @torch.no_grad()
    def information(self, variables: Variables) -> Tensor:
        """The likelihood's at the mean lengthscales, with the prior's. That of each log s_d is 2 at its optimum."""
        lengthscale = self.tied[0].raw
        blocks = []
        for tensor in variables.tensors:
            identity = torch.eye(tensor.numel(), dtype=torch.float64, device=self.device)
            if tensor is lengthscale:
                blocks.append((identity - 1 / len(identity)) / self.spreads()[0] ** 2)
            else:
                blocks.append(2 * identity if tensor is self.own_tensors[0] else 0 * identity)
        return self.inner.information(variables) + torch.block_diag(*blocks) / self.targets

    @functools.cached_property
    def normals(self) -> Tensor:
        """(draws, D) in mirrored pairs, with a covariance of exactly I. So a quadratic's average is exact."""
        columns = self.tied[0].raw.numel()
        half = Random(self.settings.seed, self.device).normal(columns + 2, columns)
        half = torch.linalg.qr(half).Q * math.sqrt(len(half))
        return torch.cat([half, -half])

    def loss(self, step: int) -> Tensor:
        kernel = self.model.kernel
        column_factors = (-self.own_tensors[0].exp() * self.normals).exp()
        total = self.log_correction()
        for problem in self.problems():
            x = kernel.select(problem.unique.x)
            x = (x - x.mean(0)) * column_factors[:, None]
            blocks = kernel.unit_against(x, x.dtype)(x)(ALL, ALL) * kernel.variance
            quadratic, log_determinant = _averages(blocks, problem.unique.noise, problem.right_hand_side())
            total = total + problem.log_likelihood(quadratic[None], log_determinant)
        return self._divergence() - total / self.targets

    @torch.no_grad()
    def assess(self) -> float:
        return self.loss(0).item()


def _averages(blocks: Tensor, noise: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The averages of each yᵀA⁻¹y and of log |A|, for A = block + diag(noise). Autograd never sees a factorisation."""
    with torch.no_grad():
        members = torch.arange(len(y), device=y.device).expand(blocks.shape[:2])
        factors = neighbourhoods.factorise(
            lambda rows, columns: blocks[:, rows, columns].clone(), members, noise.expand(members.shape)
        )
        roots = torch.linalg.solve_triangular(factors, torch.eye(len(y)).to(y), upper=False)
        whitened = roots @ y
        inverses = roots.mT @ roots
        weights = roots.mT @ whitened
    matrices = blocks + noise.diag()
    moved = matrices - matrices.detach()
    quadratic = whitened.square() + weights * (2 * (y - y.detach()) - moved @ weights)
    log_determinant = 2 * factors.diagonal(dim1=-2, dim2=-1).log().sum() + (inverses * moved).sum()
    return quadratic.sum(1).mean(0), log_determinant / len(blocks)
