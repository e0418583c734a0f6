"""What every likelihood does. Only `pseudo_observations` and `predictive` are required."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.row_values import SAMPLE_WEIGHT, Given, RowData
from torchgp.errors import InputError, Option
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.kernels import Kernel
from torchgp.likelihoods.distribution import Normal
from torchgp.operators.distances import ALL, Index


class PseudoObservations(NamedTuple):
    """Observations of f with Gaussian noise, which stand for the real ones.

    Row i's noise variance is noise_variance · noise_shape(xᵢ) · noise_scalesᵢ + known_varianceᵢ, and its density is
    raised to powersᵢ.

    Attributes:
        y: (n, T), in f's units.
        noise_scales: (n,). None is 1.
        known_variance: (n,), in f's units squared. None says that no noise is known.
        weights: (n,), of the rows in the average that is the default mean. None weighs them alike.
        powers: (n,), above 0. None is 1.
    """

    y: Tensor
    noise_scales: Tensor | None = None
    known_variance: Tensor | None = None
    weights: Tensor | None = None
    powers: Tensor | None = None


class Likelihood(ABC):
    """p(y | f), as Gaussian observations of f on the way in, and as a distribution of y on the way out.

    A method that takes a `dataset` gets outputs without gaps, unless it says otherwise.
    """

    approximation: ClassVar[str] = ""
    """What the report says of its inference, if that is not exact."""
    discrete: ClassVar[bool] = False
    """Whether y is a count or a class. Equal rows are then no sign of copies, and a density is a probability."""
    row_parameters: ClassVar[tuple[str, ...]] = ()
    """The names in `Dataset.row_data` of what inference fits to each row. Model files store them under these."""

    @property
    def row_values(self) -> tuple[str, ...]:
        """The keywords of `ROW_VALUES` that it reads from `Dataset.row_data`. The others are refused."""
        return ()

    @property
    def conjugate(self) -> bool:
        """Whether its pseudo-observations follow from the data alone, so that one solve gives the exact posterior."""
        return not isinstance(self, Variational)

    @property
    def even_noise(self) -> bool:
        """Whether the noise can shrink only at all rows together. If not, training gives each row's a floor."""
        return self.conjugate

    @property
    def label(self) -> str:
        return f"noise.{type(self).__name__}"

    @abstractmethod
    def pseudo_observations(self, dataset: Dataset) -> PseudoObservations:
        """Autograd follows the targets, and the likelihood's hyperparameters."""

    @abstractmethod
    def predictive(self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None) -> Normal:
        """The distribution of y at new rows. The variances broadcast against f's, and the known one is in y's units."""

    def distribution(
        self, f: Moments, noise_variance: Tensor, known_variance: Tensor | None, row_data: RowData | None = None
    ) -> Normal:
        """`predictive`, from one known variance a row. That of a row without a target may be NaN, and counts as 0."""
        shape = -1, *[1] * (f.mean.ndim - 1)
        weights = row_data[SAMPLE_WEIGHT].reshape(shape) if row_data and SAMPLE_WEIGHT in row_data else 1.0
        if known_variance is not None:
            known_variance = known_variance.nan_to_num(0.0, 0.0).reshape(shape) / weights
        return self.predictive(f, noise_variance / weights, known_variance)

    def log_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        """What these rows' log likelihood has beyond that of their pseudo-observations. Gaps count for nothing."""
        return dataset.y.new_zeros(())

    def noise_shape(self, x: Tensor) -> Tensor:
        """The factor on `noise_variance` at rows (..., n, D)."""
        return x.new_ones((), dtype=torch.float64).expand(x.shape[:-1])

    def outputs_share_noise(self, dataset: Dataset, scaled: bool) -> bool:
        """Whether outputs with the same gaps have one noise, up to their scales, which differ if they are `scaled`."""
        return False

    # Checks, and starting values. Here a dataset may have gaps.

    def check(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:  # noqa: B027
        """Refuse targets, or a noise, that do not suit it."""

    def check_row_values(self, given: Given) -> None:
        """Refuse a keyword that it would not read."""
        for name, values in given.items():
            if values is not None and name not in self.row_values:
                raise InputError(f"{name} cannot go with {self.label}.")

    def require_noise(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:
        """Refuse to condition on a noise that nobody chose."""
        if noise_variance.unset:
            option = Option("noise_variance", python="GP(noise_variance=...)")
            untrained = Option("training", False, python="condition")
            raise InputError(
                f"noise_variance is not set. Give {option}, or call fit to learn it, which {untrained} does not."
            )

    def adapt(self, x: Tensor) -> None:  # noqa: B027
        """Settle whatever depends on the training inputs."""

    def start(self, dataset: Dataset) -> None:  # noqa: B027
        """Give unset hyperparameters values from the targets."""

    def typical_spread(self, residuals: Tensor) -> Tensor:
        """Of one output's residuals (n,). The noise starts from it, and has its floor by it."""
        return residuals.std(correction=0)

    # From f to y's units.

    @property
    def linear(self) -> bool:
        """Whether f is in y's units, and is y's mean. If it is not, the next two methods say how they differ."""
        return True

    def response(self, f: Tensor) -> Tensor:
        """What y would be without noise. Any last dimension is for the outputs."""
        return f

    def latent_dataset(self, dataset: Dataset) -> Dataset:
        """The data in f's units, gaps and all."""
        return dataset

    def latent_targets(self, dataset: Dataset) -> Tensor:
        """The y of the `latent_dataset`, which exists whatever the noise."""
        return self.latent_dataset(replace(dataset, known_noise_variance=None)).y

    # Hyperparameters that have a value for each output.

    def of_output(self, output: int) -> "Likelihood":
        """For results of this output alone."""
        return self

    def beside(self, others: list["Likelihood"]) -> "Likelihood":
        """For results with a column for this one's single output, and then one for each of the `others`'."""
        return self


class Variational(Likelihood):
    """A likelihood whose pseudo-observations depend on f, through parameters of each row in `Dataset.row_data`."""

    @abstractmethod
    def initialise(self, dataset: Dataset, kernel: Kernel) -> Dataset:
        """With a first guess at each row's parameters."""

    @abstractmethod
    def refine(self, dataset: Dataset, cavity: Moments, noise_variance: Tensor) -> Dataset:
        """With better ones. The `cavity` is f at each row, given the other rows' pseudo-observations."""

    @abstractmethod
    def movement(self, before: Dataset, after: Dataset) -> Tensor:
        """(n,), how far each row's parameters have moved, on a scale where 0.01 is a change of 1%."""
