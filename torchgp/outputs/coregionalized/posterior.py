"""The posterior of correlated outputs. It asks the latent posterior about pairs, and gives rows x outputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError
from torchgp.gaussian.latent import Estimate
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.sampling import Paths, correlated_normal, posterior_paths
from torchgp.kernels.abilities import sample_prior
from torchgp.operators.coregionalized import output_numbers
from torchgp.operators.functionals import Functionals
from torchgp.outputs.base import GroupPosterior
from torchgp.outputs.coregionalized.stack import Stack
from torchgp.outputs.row_blocks import RowBlocks
from torchgp.runtime.randomness import Random


@dataclass(frozen=True, eq=False)
class CoregionalizedPosterior(GroupPosterior):
    """Its dataset has all rows and outputs, gaps included. Results are for those that are `shown`."""

    stack: Stack
    shown: list[int]

    described_as = "correlated outputs"

    @property
    def outputs(self) -> list[int]:
        return self.shown

    @property
    def functionals_per_row(self) -> int:
        return len(self.stack.units)

    def only(self, output: int) -> Self:
        return replace(self, shown=[output])

    def require_all_outputs(self, job: str) -> None:
        if self.shown != self.dataset.outputs:
            raise InputError(f"{job} involves all the correlated outputs. Use the posterior that this one is from.")

    def stored(self) -> dict[str, Tensor]:
        self.require_all_outputs("A model file")
        return {"units": self.stack.units}

    def log_marginal_likelihood(self) -> Estimate:
        self.require_all_outputs("The likelihood")
        value, error = super().log_marginal_likelihood()
        return Estimate(value + self.stack.log_jacobian(), error)

    def prior_variances(self) -> Tensor:
        return self.stack.units[self.shown].square()

    def basis_coefficients(self) -> tuple[Tensor, Tensor]:
        count = len(self.stack.units)
        mean, covariance = self.latent.basis_coefficients()
        within_outputs = covariance.view(count, len(mean) // count, count, -1).diagonal(dim1=0, dim2=2)
        return mean.view(count, -1).T[:, self.shown], within_outputs[..., self.shown]

    # At new rows.

    def _unstacked(self, moments: Moments, width: int = 1, kept: int = 1) -> Moments:
        """From `width` functionals of each pair to the first `kept` of them, (m · kept, shown), in y's units."""
        units = self.stack.units
        mean, variance = (values.reshape(-1, len(units), width)[:, :, :kept].mT.flatten(0, 1) for values in moments)
        return Moments((mean * units)[:, self.shown], (variance * units.square())[:, self.shown])

    def mean(self, x: Tensor) -> Tensor:
        units = self.stack.units
        return (self.latent.mean(self.stack.pairs(x)).view(-1, len(units)) * units)[:, self.shown]

    def marginals(self, functionals: Functionals, fast: bool = False) -> Moments:
        on_pairs = replace(functionals, x=self.stack.pairs(functionals.x))
        return self._unstacked(self.latent.marginals(on_pairs), on_pairs.width, functionals.width)

    def trend_marginals(self, x: Tensor) -> Moments:
        return self._unstacked(self.latent.trend_marginals(self.stack.pairs(x)))

    def noise_covariance(self, x: Tensor) -> Tensor:
        units = self.stack.units
        independent, shared = self.stack.noise.parts()
        shape = self.latent.inflation.noise**2 * self.stack.noise.row_shape(x.to(units.device))
        covariance = shape[:, None, None] * (independent.diag() + shared) * units.outer(units)
        return covariance[:, self.shown][..., self.shown].to(x.device)

    def noise_variance(self, x: Tensor) -> Tensor:
        return self.noise_covariance(x).diagonal(dim1=1, dim2=2)

    def joint(self, x: Tensor, together: int = 0) -> tuple[Tensor, Tensor]:
        """The covariance is (m, T, m, T), or one such for each set."""
        units = self.stack.units
        mean, covariance = self.latent.joint(self.stack.pairs(x), together * len(units))
        shape = together or len(x), len(units)
        scales = self.latent.scales * units
        covariance = covariance.view(*covariance.shape[:-2], *shape, *shape) * scales.outer(scales)[:, None]
        return (mean.view(-1, len(units)) * units)[:, self.shown], covariance[..., self.shown, :, :][..., self.shown]

    def within_outputs(self, covariance: Tensor) -> Tensor:
        return covariance.diagonal(dim1=-3, dim2=-1).contiguous()

    def across_outputs(self, covariance: Tensor) -> Tensor:
        return covariance

    def joint_samples(self, mean: Tensor, covariance: Tensor, count: int, random: Random) -> Tensor:
        """Drawn in the stack's units, so that rounding is alike for all outputs."""
        units = self.stack.units[self.shown]
        matrix = (covariance / units.outer(units)[:, None]).reshape(mean.numel(), mean.numel())
        return mean + correlated_normal(matrix, count, random).view(count, *mean.shape) * units

    def sample_paths(self, count: int, features: int, random: Random) -> Paths:
        on_pairs = posterior_paths(self.latent, self._prior_paths(count, features, random), count, random)
        units = self.stack.units

        def paths(x: Tensor) -> Tensor:
            return (on_pairs(self.stack.pairs(x)).reshape(len(x), len(units), count).mT * units)[..., self.shown]

        return paths

    def _prior_paths(self, count: int, features: int, random: Random) -> Paths:
        """Of the stacked kernel, so with the noise that a training row's targets share."""
        kernel = self.stack.kernel
        signal = sample_prior(kernel.signal(), self.latent.system.x, count, random, features=features)
        shared_noise = kernel.shared_noise(self.dataset.x)
        if shared_noise is None:
            return signal
        shape, covariance = shared_noise
        noise = correlated_normal(covariance, count * len(shape), random).view(count, len(shape), -1)
        noise = noise * shape.sqrt()[:, None]

        def paths(pairs: Tensor) -> Tensor:
            outputs, rows = output_numbers(pairs[:, kernel.dimensions :]).T
            return signal(pairs) + noise[:, rows, outputs].where(rows >= 0, 0.0)

        return paths

    def weight_function(self, training: Dataset, x: Tensor) -> Tensor:
        raise InputError("Correlated outputs have no weight function: each mean draws on every output's targets.")

    # At the training rows.

    def at_gaps(self, training: Dataset, rows: Tensor) -> Moments:
        """A row's other outputs tell of the noise that they share."""
        row_numbers = rows.where(self.stack.present[rows].any(1), -1)
        pairs = self.stack.pairs(self.dataset.x[rows], row_numbers)
        mean, variance = self.latent.marginals(Functionals(pairs))
        if self.stack.noise.correlation is not None:
            shared_noise = self.stack.kernel.parts()[-1].diagonal(pairs)[:, None]
            variance = variance - self.latent.inflation.noise**2 * shared_noise
        return self._unstacked(Moments(mean, variance))

    def leave_one_out(self, training: Dataset) -> Moments:
        """All of a row's targets are left out together."""
        x = self.dataset.x
        return self._unstacked(
            self._blocks.leave_one_out(lambda rows: self.stack.pairs(x[rows]), len(self.stack.units))
        )

    def degrees_of_freedom(self) -> Tensor:
        return self._blocks.degrees_of_freedom()[self.shown]

    @cached_property
    def _blocks(self) -> RowBlocks:
        stack = self.stack
        shares = torch.zeros_like(self.dataset.y)
        for place, output in enumerate(self.dataset.each_output()):
            observed = self.model.likelihood.pseudo_observations(output)
            shares[stack.present[:, place], place] = self.model.mean_function.shares(observed.y, observed.weights)
        shared = stack.kernel.shared_noise(self.dataset.x)
        shared_noise = None if shared is None else shared[0][:, None, None] * shared[1]
        return RowBlocks(self.latent, stack.present, stack.centres / stack.units, shares, shared_noise)
