"""What correlated outputs need of a model, and how they are laid out."""

import math
from typing import cast

from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError, Option
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.sampling import prior_samples
from torchgp.gaussian.settings import SolveSettings
from torchgp.kernels.combinators.algebra import terms_of
from torchgp.model.model import GPModel
from torchgp.outputs.base import GroupPosterior, OutputGroup, Outputs
from torchgp.outputs.coregionalized.posterior import CoregionalizedPosterior
from torchgp.outputs.coregionalized.stack import Stack, stack
from torchgp.parameters import snapshot
from torchgp.runtime.randomness import Random


class Coregionalized(Outputs):
    def check(self, model: GPModel, dataset: Dataset) -> None:
        super().check(model, dataset)
        _check_parts(model)
        self.check_order(model, dataset)
        self.check_mixing(model, dataset)
        count = dataset.y.shape[1]
        for hyperparameter in (*model.output_matrices(), model.noise_level):
            shape = hyperparameter.start.shape
            if shape and shape[-1] != count:
                raise InputError(f"{hyperparameter.name} is for {shape[-1]} outputs, but y has {count} column(s).")

    def check_mixing(self, model: GPModel, dataset: Dataset) -> None:
        matrices = model.mixing.start
        terms = len(terms_of(model.kernel))
        if matrices.ndim == 3 and len(matrices) != terms:
            raise InputError(f"output_covariance has {len(matrices)} matrices, but the kernel has {terms} term(s).")

    def check_settings(self, settings: SolveSettings) -> None:
        if settings.approximate:
            solver = Option("solver", "cg")
            raise InputError(f"Correlated outputs take no approximation. Leave it out; {solver} needs little memory.")

    def groups(self, model: GPModel, dataset: Dataset) -> list[OutputGroup]:
        _check_parts(model)
        return [stack(model, dataset)]

    def groups_after_update(self, earlier: GroupPosterior, dataset: Dataset) -> list[OutputGroup]:
        cast(CoregionalizedPosterior, earlier).require_all_outputs("An update")
        return self.groups(earlier.model, dataset)

    def restore(self, model: GPModel, dataset: Dataset, outputs: list[int], stored: dict[str, Tensor]) -> OutputGroup:
        return stack(model, dataset, stored["units"])

    def posterior(
        self, model: GPModel, dataset: Dataset, group: OutputGroup, latent: LatentPosterior
    ) -> GroupPosterior:
        return CoregionalizedPosterior(model, dataset, latent, cast(Stack, group), shown=dataset.outputs)

    def model_of_output(self, model: GPModel, output: int) -> GPModel:
        """Each output's posterior draws on them all."""
        return snapshot(model)

    def prior_count(self, model: GPModel) -> int:
        return math.prod(model.output_covariance.shape[-1:])

    def prior_samples(self, model: GPModel, dataset: Dataset, count: int, random: Random) -> Tensor:
        _check_parts(model)
        latent_model = model.latent_model()
        latent_model.integrate_mean = False
        stacked = stack(latent_model, dataset)
        draws = prior_samples(stacked.kernel, stacked.model.mean_function, stacked.pairs(dataset.x), count, random)
        return model.likelihood.response(draws.view(count, *dataset.y.shape) * stacked.units)


class Fidelities(Coregionalized):
    """Kennedy and O'Hagan's autoregressive model: each term of the kernel has a B of rank 1."""

    def check_mixing(self, model: GPModel, dataset: Dataset) -> None:
        count = dataset.y.shape[1]
        terms = len(terms_of(model.kernel))
        if model.output_matrices() or (model.output_scale != 1).any():
            raise InputError("Fidelities take no output_covariance, output_rank, noise_correlation or output_scale.")
        if count < 2:
            raise InputError("Fidelities need two or more columns of y, from the cheapest to the costliest.")
        if terms != count:
            raise InputError(f"y has {count} fidelities, so the kernel must be a sum of {count} terms, not of {terms}.")
        factors = model.mixing
        if not factors.unset and factors.raw.numel() != count - 1:
            raise InputError(f"{count} fidelities need {count - 1} fidelity_factors, not {factors.raw.numel()}.")

    def prior_count(self, model: GPModel) -> int:
        return model.mixing.raw.numel() + 1


def _check_parts(model: GPModel) -> None:
    if model.kernel.takes_text or not model.likelihood.conjugate:
        other = "a kernel on strings" if model.kernel.takes_text else model.likelihood.label
        advice = f"Use {Option('outputs', 'shared')} or {Option('outputs', 'independent')}."
        raise InputError(f"Correlated outputs cannot go with {other}. {advice}")
