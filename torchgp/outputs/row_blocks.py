"""Leaving out, in closed form, a row that holds several observations: of outputs, or of a value and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.gaussian.influence import TOO_FEW_ROWS
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.operators.functionals import Functionals
from torchgp.operators.jitter import is_indefinite
from torchgp.runtime.cholesky import cholesky
from torchgp.runtime.memory import chunks, in_batches


@dataclass(frozen=True, eq=False)
class RowBlocks:
    """A table of n rows by C channels, whose observations are, row by row, the rows of a `latent` posterior's problem.

    Attributes:
        present: (n, C), the observations that there are.
        centres: (C,), the constant part of each channel's mean.
        shares: (n, C), each observation's share in its channel's centre.
        shared_noise: (n, C, C), the noise that the problem's kernel holds.
    """

    latent: LatentPosterior
    present: Tensor
    centres: Tensor
    shares: Tensor
    shared_noise: Tensor | None = None

    def leave_one_out(self, new_rows: Callable[[Tensor], Tensor], channels: int) -> Moments:
        """(n, channels): f in the first so many channels of each row, given the other rows.

        `new_rows` takes the numbers of m rows to the problem's inputs for those m · channels values of f.
        """
        latent = self.latent
        problem = latent.problem
        precisions = self._precisions + (~self.present).double().diag_embed()
        vague = problem.trend.freedom(len(self.present)) < len(self.present)
        settles_coefficient = vague and (latent.leverages() > 1 - 1e-9).any()
        if is_indefinite(precisions).any() or (self.shares == 1).any() or settles_coefficient:
            raise InputError(TOO_FEW_ROWS)

        y = self._table(problem.y[:, 0])
        centre_shifts = (y - self.centres) * self.shares / (1 - self.shares)
        weights = self._table(problem.unique.row_weights(latent.residual_weights()))
        covariances = in_batches(_inverse, precisions)
        errors = covariances @ (weights + self._centre_weights @ centre_shifts[..., None])
        variance = (covariances - self._noises()).diagonal(dim1=1, dim2=2).clamp(min=0) * latent.scales.square()
        packed = Moments(y - errors[..., 0], variance).packed()[..., :channels]

        present = self.present[:, :channels]
        with_gaps = (~present).any(1).nonzero()[:, 0]
        for span in chunks(len(with_gaps), 4 * channels * self.present.numel(), y.device, latent.system.budget):
            rows = with_gaps[span]
            if len(rows):
                at_gaps = self._without_rows(rows, new_rows(rows), covariances[rows], errors[rows], centre_shifts[rows])
                packed[rows] = packed[rows].where(present[rows, None], at_gaps.packed())
        return Moments.unpack(packed)

    def _without_rows(self, rows: Tensor, x: Tensor, covariances: Tensor, errors: Tensor, shifts: Tensor) -> Moments:
        """f where a row has a gap. With the weights h of the row's observations in the usual mean, that mean loses
        h · errors, and the variance gains hᵀ C h. The other channels' centres move by −shifts.
        """
        latent = self.latent
        mean, variance = (values.view(len(rows), -1) for values in latent.marginals(Functionals(x)))
        weights = self._table(latent.weight_function(x).T).unflatten(2, mean.shape)
        on_row = weights[rows, :, torch.arange(len(rows), device=rows.device)]
        through_centres = (weights.sum(0) * shifts.T[..., None]).sum(0)
        gained = (on_row * (covariances @ on_row)).sum(1) * latent.scales.square()
        return Moments(mean - (on_row * errors).sum(1) + through_centres, variance + gained)

    def degrees_of_freedom(self) -> Tensor:
        """(C,), the sum over each channel's observations of their weights in their own fitted values."""
        residual_maps = self._noises() @ (self._precisions - self._centre_weights * self.shares[:, None])
        return (1 - residual_maps.diagonal(dim1=1, dim2=2)).where(self.present, 0.0).sum(0)

    def _table(self, values: Tensor, gap: float = 0) -> Tensor:
        """From (observations, ...) to (n, C, ...)."""
        table = values.new_full((*self.present.shape, *values.shape[1:]), gap)
        table[self.present] = values
        return table

    @cached_property
    def _precisions(self) -> Tensor:
        """(n, C, C), each row's block of the observations' inverse covariance, with 0 for its gaps."""
        latent = self.latent
        unique = latent.problem.unique
        count = latent.system.rows
        job = f"The diagonal of the inverse on {count:,} targets"
        latent.system.announce(job, count * latent.variance_seconds, "predict on held-out rows")
        members = self._table(unique.at_rows(torch.arange(count, device=latent.system.device)), gap=-1)
        explained = latent.basis_weights().T[members]
        blocks = latent.factorization.inverse_blocks(members) - explained @ explained.mT
        shares = self._table(unique.shared_out(latent.weights.new_ones(count, 1)))
        from_scatter = self._table(unique.row_precisions(latent.weights.new_zeros(count)))
        return shares * blocks * shares.mT + from_scatter.diag_embed()

    def _noises(self) -> Tensor:
        """(n, C, C), with known noise and jitter."""
        unique = self.latent.problem.unique
        jitter = unique.at_rows(self.latent.factorization.noise - unique.noise)
        noises = self._table(unique.row_noise + jitter).diag_embed()
        return noises if self.shared_noise is None else noises + self.shared_noise

    @cached_property
    def _centre_weights(self) -> Tensor:
        """(n, C, C), A⁻¹ times each channel's indicator; 0 if no centre depends on the targets."""
        if not self.shares.any():
            return self.shares.diag_embed()
        unique = self.latent.problem.unique
        indicators = torch.nn.functional.one_hot(self.present.nonzero()[:, 1], len(self.centres)).double()
        at_inputs = torch.stack([unique.summed(indicator) > 0 for indicator in indicators.T], 1)
        return self._table(unique.shared_out(self.latent.factorization.solve(at_inputs.double())))


def _inverse(precisions: Tensor) -> Tensor:
    return torch.cholesky_inverse(cholesky(precisions, "A left-out row's precision"))
