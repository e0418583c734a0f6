"""What every layout of outputs does. What a layout leaves out is refused by name."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NoReturn, Self

from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.errors import InputError
from torchgp.gaussian.evidence import log_marginal_likelihood
from torchgp.gaussian.functionals import Term, terms_of
from torchgp.gaussian.latent import Estimate, Inflation, LatentPosterior
from torchgp.gaussian.moments import Moments
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.sampling import Paths, prior_samples
from torchgp.gaussian.settings import SolveSettings
from torchgp.model.model import GPModel
from torchgp.operators.functionals import Functionals
from torchgp.runtime.randomness import Random
from torchgp.solvers.base import Report
from torchgp.solvers.system import Carryover


@dataclass(frozen=True, eq=False)
class OutputGroup:
    """Targets that are solved together, as a `model` of outputs that share one matrix, and its `dataset`, without gaps.

    The model may be made for the purpose, but its hyperparameters are the user's own. `scales` replace the model's.
    """

    model: GPModel
    dataset: Dataset
    scales: Tensor | None = None

    def problem(self) -> GaussianProblem:
        return self.model.problem(self.dataset, self.scales)

    def log_correction(self) -> Tensor:
        """What the log likelihood of the user's targets has beyond that of the `problem`."""
        return self.model.likelihood.log_correction(self.dataset)

    def log_marginal_likelihood(self, settings: SolveSettings, carryover: Carryover | None, share: float) -> Tensor:
        """Of the user's targets. Autograd follows the model and the data."""
        problem = self.problem()
        gaussian = log_marginal_likelihood(problem, settings, carryover, share)
        return gaussian + problem.noise.log_power_factor(problem.scales) + self.log_correction()


@dataclass(frozen=True, eq=False)
class GroupPosterior(ABC):
    """The way back, from a group's `latent` posterior to results whose last dimension is the group's `outputs`.

    `model` is a private copy of the user's, as it was at the solve, and `dataset` has the user's targets that were
    solved. A method's `training` set has all rows and outputs. Only `marginals` and `noise_variance` are required.
    """

    model: GPModel
    dataset: Dataset
    latent: LatentPosterior

    described_as: ClassVar[str] = "these outputs"

    @property
    def outputs(self) -> list[int]:
        return self.dataset.outputs

    @property
    def functionals_per_row(self) -> int:
        """How many of the latent posterior's it takes to answer for one row."""
        return 1

    @property
    def width(self) -> int:
        """The numbers that it takes to answer for one row."""
        return self.functionals_per_row * self.latent.posterior_mean.width

    @property
    def variance_seconds(self) -> float:
        """The nominal time of one row's exact variances."""
        return self.functionals_per_row * self.latent.variance_seconds

    @abstractmethod
    def marginals(self, functionals: Functionals, fast: bool = False) -> Moments:
        """(m, T), of f. `fast` allows an upper bound on the variance, where it `has_variance_bound`."""

    @abstractmethod
    def noise_variance(self, x: Tensor) -> Tensor:
        """(m, T), of new observations at these rows, less any that is known."""

    def mean(self, x: Tensor) -> Tensor:
        return self.marginals(Functionals(x)).mean

    def noise_covariance(self, x: Tensor) -> Tensor:
        """(m, T, T), between the outputs of each row."""
        return self.noise_variance(x).diag_embed()

    @property
    def has_variance_bound(self) -> bool:
        return False

    @cached_property
    def terms(self) -> list[Term]:
        """Of the kernel, at no rows. They keep the kernels that they have made."""
        return terms_of(self.model.kernel, self.dataset.x[:0])

    def report(self) -> Report:
        return self.latent.report()

    def log_marginal_likelihood(self) -> Estimate:
        value, error = self.latent.log_marginal_likelihood()
        value = value + self.latent.problem.noise.log_power_factor(self.latent.problem.scales)
        return Estimate(value + self.model.likelihood.log_correction(self.dataset), error)

    def in_latent_units(self) -> Self:
        """For targets that are the `Likelihood.latent_dataset`. It shares the solve."""
        return replace(
            self, model=self.model.latent_model(), dataset=self.model.likelihood.latent_dataset(self.dataset)
        )

    def scaled(self, factor: float) -> Self:
        """With this factor on the deviations of f and of the noise."""
        return replace(self, latent=self.latent.scaled(factor))

    def inflated(self, inflation: Inflation) -> Self:
        return replace(self, latent=replace(self.latent, inflation=inflation))

    def stored(self) -> dict[str, Tensor]:
        """What `Outputs.restore` needs from a model file."""
        return {}

    # What a layout may offer.

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(f"A model of {self.described_as} has no {what}.")

    def only(self, output: int) -> Self:
        self._refuse("posterior of one output alone")

    def prior_variances(self) -> Tensor:
        """(T,), roughly, at a typical training row. Rounding errors go with them."""
        self._refuse("prior variances")

    def trend_marginals(self, x: Tensor) -> Moments:
        """`marginals` of the mean function alone."""
        self._refuse("posterior of its terms")

    def basis_coefficients(self) -> tuple[Tensor, Tensor]:
        """The mean (p, T) and the covariance (p, p, T)."""
        self._refuse("coefficients")

    def joint(self, x: Tensor, together: int = 0) -> tuple[Tensor, Tensor]:
        """The mean (m, T), and the covariance of all rows or within each set, in a form for the next three methods."""
        self._refuse("joint distribution")

    def within_outputs(self, covariance: Tensor) -> Tensor:
        """(..., m, m, T)."""
        self._refuse("joint covariance")

    def across_outputs(self, covariance: Tensor) -> Tensor:
        """(..., m, T, m, T)."""
        self._refuse("covariance between outputs")

    def joint_samples(self, mean: Tensor, covariance: Tensor, count: int, random: Random) -> Tensor:
        """(count, m, T)."""
        self._refuse("joint samples")

    def sample_paths(self, count: int, features: int, random: Random) -> Paths:
        """A function from m rows to (m, count, T)."""
        self._refuse("sample functions")

    def weight_function(self, training: Dataset, x: Tensor) -> Tensor:
        """(m, n, T)."""
        self._refuse("weight function")

    def leave_one_out(self, training: Dataset) -> Moments:
        """(n, T), of f at each row, gaps included, given the other rows."""
        self._refuse("leave-one-out predictions")

    def at_gaps(self, training: Dataset, rows: Tensor) -> Moments:
        """Of these training rows' own observations, less `noise_variance`."""
        return self.marginals(Functionals(training.x[rows]))

    def degrees_of_freedom(self) -> Tensor:
        """(T,)."""
        self._refuse("degrees of freedom")


class Outputs(ABC):
    """A way to lay out the columns of y. Only `groups` and `posterior` are required."""

    extends_factor: ClassVar[bool] = False
    """Whether a group's problem, after an update, begins with the rows that it had before."""

    @abstractmethod
    def groups(self, model: GPModel, dataset: Dataset) -> list[OutputGroup]:
        """Autograd follows the data, and the model's hyperparameters."""

    @abstractmethod
    def posterior(
        self, model: GPModel, dataset: Dataset, group: OutputGroup, latent: LatentPosterior
    ) -> GroupPosterior:
        """For one of the `groups` of this model and dataset."""

    def check(self, model: GPModel, dataset: Dataset) -> None:
        """Refuse targets that do not suit the model, and parts that do not suit each other."""
        shape = model.output_scale.shape
        if shape:
            self.check_order(model, dataset)
        if shape not in ((), dataset.y.shape[1:]):
            raise InputError(f"output_scale has {shape[0]} values, but y has {dataset.y.shape[1]} column(s).")

    def check_order(self, model: GPModel, dataset: Dataset) -> None:
        given = dataset.target_names or ()
        learnt = model.output_names or ()
        if given != learnt and set(given) == set(learnt):
            raise InputError(f"The model's output scales are for the columns {list(learnt)}. Give y in that order.")

    def check_settings(self, settings: SolveSettings) -> None:  # noqa: B027
        """Refuse a solver that does not suit it."""

    def training_inputs(self, dataset: Dataset) -> Tensor:
        """The rows that the model adapts to."""
        return dataset.x

    def groups_after_update(self, earlier: GroupPosterior, dataset: Dataset) -> list[OutputGroup]:
        """For the outputs of `earlier`, in a dataset that has more rows."""
        return self.groups(earlier.model, dataset.columns(earlier.outputs))

    def restore(self, model: GPModel, dataset: Dataset, outputs: list[int], stored: dict[str, Tensor]) -> OutputGroup:
        """The group of these `outputs`, with what its posterior `stored`."""
        (group,) = self.groups(model, dataset.columns(outputs))
        return group

    def model_of_output(self, model: GPModel, output: int) -> GPModel:
        """A copy of the model that the posterior of this output alone comes from."""
        return model.model_of_output(output)

    def prior_count(self, model: GPModel) -> int:
        """How many outputs the model has before it meets any targets."""
        return 1

    def prior_samples(self, model: GPModel, dataset: Dataset, count: int, random: Random) -> Tensor:
        """(count, m), or with a last dimension for the outputs, in y's units. The dataset's targets are 0."""
        draws = prior_samples(model.kernel, model.mean_function, dataset.x, count, random)
        return model.likelihood.of_output(0).response(draws)
