"""What observed gradients need of a model, and their posterior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self, cast

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import FITTED_VALUES, GRADIENTS, OBSERVATION, SAMPLE_WEIGHT
from torchgp.errors import InputError, Option
from torchgp.gaussian.functionals import Derivatives
from torchgp.gaussian.latent import Estimate, LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.sampling import Paths, posterior_paths
from torchgp.gaussian.settings import SolveSettings
from torchgp.kernels.abilities import sample_prior
from torchgp.kernels.structure import require_gradients
from torchgp.model.model import GPModel
from torchgp.operators.functionals import Functionals
from torchgp.outputs.base import GroupPosterior, OutputGroup, Outputs
from torchgp.outputs.gradients.parts import in_channels, observed
from torchgp.outputs.gradients.stack import observed_channels, prior_variances, stack
from torchgp.outputs.row_blocks import RowBlocks
from torchgp.outputs.shared import Shared, SharedPosterior
from torchgp.outputs.stacked import StackedGroup
from torchgp.runtime.randomness import Random
from torchgp.user_code import holds_user_code

_VALUES = range(1)


class WithGradients(Outputs):
    def check(self, model: GPModel, dataset: Dataset) -> None:
        if dataset.y.shape[1] > 1 or model.layout != "shared":
            raise InputError("gradients are those of one output. Give each output a model of its own.")
        Shared().check(model, dataset)
        for name in set(dataset.row_data) - {GRADIENTS, SAMPLE_WEIGHT, FITTED_VALUES, OBSERVATION}:
            raise InputError(f"gradients cannot go with {name}.")
        if model.kernel.takes_text:
            raise InputError("Strings have no gradients.")
        shape = torch.Size(getattr(model.gradient_noise_variance, "shape", ()))
        if shape not in ((), dataset.x.shape[1:]):
            raise InputError(
                f"gradient_noise_variance has {shape[0]} values, but x has {dataset.x.shape[1]} column(s)."
            )
        present = observed_channels(dataset)
        without_value = (present.any(1) & ~present[:, 0]).nonzero()
        if len(without_value) and not model.likelihood.linear:
            raise InputError(f"Row {int(without_value[0])} has gradients but no y, at which to transform them.")

    def check_settings(self, settings: SolveSettings) -> None:
        if settings.approximate:
            _refuse_approximation()

    def groups(self, model: GPModel, dataset: Dataset) -> list[OutputGroup]:
        require_derivatives(model, dataset.x.detach())
        return [stack(model, dataset)]

    def groups_after_update(self, earlier: GroupPosterior, dataset: Dataset) -> list[OutputGroup]:
        """The earlier rows may have had no gradients, so nothing has been checked."""
        if earlier.latent.solver.approximate:
            _refuse_approximation()
        self.check(earlier.model, dataset)
        require_derivatives(earlier.model, dataset.x)
        return [stack(earlier.model, dataset, scales=earlier.latent.problem.scales)]

    def restore(self, model: GPModel, dataset: Dataset, outputs: list[int], stored: dict[str, Tensor]) -> OutputGroup:
        return stack(model, dataset, stored["units"], stored.get("scales"))

    def posterior(
        self, model: GPModel, dataset: Dataset, group: OutputGroup, latent: LatentPosterior
    ) -> GroupPosterior:
        return GradientPosterior(model, dataset, latent, cast(StackedGroup, group))


def _refuse_approximation() -> NoReturn:
    raise InputError(f"gradients take no approximation. Leave it out; {Option('solver', 'cg')} needs little memory.")


@torch.no_grad()
def require_derivatives(model: GPModel, x: Tensor) -> None:
    """Refuse a kernel that has none, and a user's code whose derivatives autograd would get wrong."""
    kernel = model.kernel
    if kernel.differentiability() < 1:
        raise InputError(
            f"Samples of {kernel!r} have no derivative, so it cannot take gradients. Use a smoother kernel, such as "
            "Matern(nu=2.5) or SquaredExponential()."
        )
    model.mean_function.require_slope(x)
    if holds_user_code(kernel):
        require_gradients(kernel, x, in_x=True)
        if not torch.allclose(prior_variances(model, x[:1])[1:], Derivatives(x[:1]).prior(kernel), rtol=1e-4, atol=0):
            raise InputError(
                f"Autograd misses the second derivative of {type(kernel).__name__} where two rows coincide, so it "
                "cannot take gradients. Write it without the distance's root, or use a built-in kernel."
            )


@dataclass(frozen=True, eq=False)
class GradientPosterior(SharedPosterior):
    """Its dataset has all rows, with or without a value. It asks the latent posterior about the channel of values."""

    stack: StackedGroup

    described_as = "values and gradients"

    def marginals(self, functionals: Functionals, fast: bool = False) -> Moments:
        x = functionals.x
        if not isinstance(functionals, Derivatives):
            return self.latent.marginals(replace(functionals, x=in_channels(x, _VALUES)))
        mean, variance = self.latent.marginals(Functionals(in_channels(x, range(1, x.shape[1] + 1))))
        units = self.stack.units[1:].repeat(len(x))[:, None]
        return Moments(mean * units, variance * units.square())

    def mean(self, x: Tensor) -> Tensor:
        return super().mean(in_channels(x, _VALUES))

    def noise_variance(self, x: Tensor) -> Tensor:
        return super().noise_variance(in_channels(x, _VALUES))

    def trend_marginals(self, x: Tensor) -> Moments:
        return super().trend_marginals(in_channels(x, _VALUES))

    def joint(self, x: Tensor, together: int = 0) -> tuple[Tensor, Tensor]:
        return super().joint(in_channels(x, _VALUES), together)

    def sample_paths(self, count: int, features: int, random: Random) -> Paths:
        prior = sample_prior(self.model.kernel, self.dataset.x, count, random, features=features)
        units = self.stack.units
        paths = posterior_paths(self.latent, lambda rows: observed(lambda x: prior(x).T, rows, units).T, count, random)
        return lambda x: paths(in_channels(x, _VALUES))

    @property
    def has_variance_bound(self) -> bool:
        return False

    def stored(self) -> dict[str, Tensor]:
        return {"units": self.stack.units}

    def only(self, output: int) -> Self:
        return self

    def log_marginal_likelihood(self) -> Estimate:
        value, error = super().log_marginal_likelihood()
        return Estimate(value + self.stack.log_jacobian(), error)

    def weight_function(self, training: Dataset, x: Tensor) -> Tensor:
        self._refuse("weight function")

    def leave_one_out(self, training: Dataset) -> Moments:
        """A row's value and its gradient are left out together."""
        return self._blocks.leave_one_out(lambda rows: in_channels(self.dataset.x[rows], _VALUES), 1)

    def degrees_of_freedom(self) -> Tensor:
        return self._blocks.degrees_of_freedom().sum(0, keepdim=True)

    @cached_property
    def _blocks(self) -> RowBlocks:
        present = self.stack.present
        values = self.model.likelihood.pseudo_observations(self.dataset.select(self.outputs))
        shares = torch.zeros_like(present, dtype=torch.float64)
        shares[present[:, 0], 0] = self.model.mean_function.shares(values.y, values.weights)
        return RowBlocks(self.latent, present, self.stack.centres, shares)
