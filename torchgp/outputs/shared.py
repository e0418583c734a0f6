"""Outputs that are independent given a shared kernel. Those with the same gaps and noise share one factorisation."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import RowData
from torchgp.errors import InputError
from torchgp.gaussian import influence
from torchgp.gaussian.latent import LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.sampling import Paths, correlated_normal, posterior_paths
from torchgp.kernels.abilities import sample_prior
from torchgp.model.model import GPModel
from torchgp.operators.functionals import Functionals
from torchgp.outputs.base import GroupPosterior, OutputGroup, Outputs
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Report


class Shared(Outputs):
    """Output t has the covariance output_scale[t]² · (K + noise)."""

    extends_factor = True

    def check(self, model: GPModel, dataset: Dataset) -> None:
        super().check(model, dataset)
        if model.noise_variance.ndim:
            raise InputError("noise_variance must be one number, unless outputs are correlated. See output_scale.")

    def training_inputs(self, dataset: Dataset) -> Tensor:
        return dataset.select(dataset.outputs[:1]).x

    def groups(self, model: GPModel, dataset: Dataset) -> list[OutputGroup]:
        if model.serves_first_output and len(dataset.outputs) > 1:
            raise InputError(
                "These outputs were trained apart, and this model has the first one's hyperparameters alone. Use "
                "posterior.update, or condition each posterior.output(k).gp on its own column of y."
            )
        return [OutputGroup(model, part) for part in _split(model, dataset, scaled=model.output_scale.ndim > 0)]

    def groups_after_update(self, earlier: GroupPosterior, dataset: Dataset) -> list[OutputGroup]:
        """They keep the model of the solve, with the scales as they are now, so that the factor can grow."""
        scales = earlier.latent.problem.scales
        parts = _split(earlier.model, dataset.columns(earlier.outputs), scaled=len(scales.unique()) > 1)
        return [OutputGroup(earlier.model, part, scales[earlier.dataset.places(part.outputs)]) for part in parts]

    def restore(self, model: GPModel, dataset: Dataset, outputs: list[int], stored: dict[str, Tensor]) -> OutputGroup:
        dataset = dataset.select(outputs)
        return OutputGroup(model, dataset.with_row_data(_row_parameters(model, dataset, stored)))

    def posterior(
        self, model: GPModel, dataset: Dataset, group: OutputGroup, latent: LatentPosterior
    ) -> GroupPosterior:
        return SharedPosterior(model, group.dataset, latent)


def _row_parameters(model: GPModel, dataset: Dataset, among: RowData) -> RowData:
    variational = model.likelihood.variational(dataset)
    return {} if variational is None else {name: among[name] for name in variational.row_parameters}


def _split(model: GPModel, dataset: Dataset, scaled: bool) -> list[Dataset]:
    return dataset.by_gaps() if model.likelihood.outputs_share_noise(dataset, scaled) else dataset.each_output()


@dataclass(frozen=True, eq=False)
class SharedPosterior(GroupPosterior):
    """Each output is a column of the latent posterior. Joint covariances are at a scale of 1, and serve them all."""

    def marginals(self, functionals: Functionals, fast: bool = False) -> Moments:
        return self.latent.marginals(functionals, fast)

    def mean(self, x: Tensor) -> Tensor:
        return self.latent.mean(x)

    def noise_variance(self, x: Tensor) -> Tensor:
        return self.latent.noise_variance(x)

    @property
    def has_variance_bound(self) -> bool:
        return self.latent.variance_bound is not None

    def report(self) -> Report:
        report = self.latent.report()
        if self.latent.problem.replicates is not None:
            report.details["distinct_rows"] = self.latent.system.rows
        return report

    def stored(self) -> dict[str, Tensor]:
        return dict(_row_parameters(self.model, self.dataset, self.dataset.row_data))

    def only(self, output: int) -> Self:
        (place,) = self.dataset.places([output])
        return replace(self, dataset=self.dataset.columns([output]), latent=self.latent.column(place))

    @torch.no_grad()
    def prior_variances(self) -> Tensor:
        system = self.latent.system
        return system.kernel.diagonal(system.x).median() * self.latent.problem.scales.square()

    def trend_marginals(self, x: Tensor) -> Moments:
        return self.latent.trend_marginals(x)

    def basis_coefficients(self) -> tuple[Tensor, Tensor]:
        return self.latent.basis_coefficients()

    def joint(self, x: Tensor, together: int = 0) -> tuple[Tensor, Tensor]:
        return self.latent.joint(x, together)

    def within_outputs(self, covariance: Tensor) -> Tensor:
        return covariance[..., None] * self.latent.scales.square()

    def across_outputs(self, covariance: Tensor) -> Tensor:
        return self.within_outputs(covariance).diag_embed(dim1=-3, dim2=-1)

    def joint_samples(self, mean: Tensor, covariance: Tensor, count: int, random: Random) -> Tensor:
        rows, outputs = mean.shape
        draws = correlated_normal(covariance, count * outputs, random).reshape(count, outputs, rows)
        return mean + draws.mT * self.latent.scales

    def sample_paths(self, count: int, features: int, random: Random) -> Paths:
        system = self.latent.system
        prior = sample_prior(self.latent.problem.kernel, system.x, count * len(self.outputs), random, features=features)
        return posterior_paths(self.latent, prior, count, random)

    def weight_function(self, training: Dataset, x: Tensor) -> Tensor:
        weights = training.y.new_zeros(len(x), len(training.x))
        weights[:, training.present(self.outputs[0])] = self.latent.weight_function(x)
        return weights[..., None].expand(-1, -1, len(self.outputs))

    def leave_one_out(self, training: Dataset) -> Moments:
        present = training.present(self.outputs[0])
        packed = training.y.new_empty(len(present), 2, len(self.outputs))
        inverse = influence.best_inverse(self.latent)
        packed[present] = influence.leave_one_out(self.latent.problem, inverse, self.latent.scales).packed()
        if not present.all():
            packed[~present] = self.marginals(Functionals(training.x[~present])).packed()
        return Moments.unpack(packed)

    def degrees_of_freedom(self) -> Tensor:
        return influence.degrees_of_freedom(self.latent)
