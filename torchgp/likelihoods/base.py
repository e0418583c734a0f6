"""What every likelihood does. Only `pseudo_observations` and `predictive` are required."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.labels import Labels
from torchgp.data.row_values import ROW_VALUES, SAMPLE_WEIGHT, Given, RowData
from torchgp.errors import InputError, Option
from torchgp.gaussian.moments import Moments
from torchgp.hyperparameter import Hyperparameter
from torchgp.inputs import Data
from torchgp.kernels import Kernel
from torchgp.likelihoods.distribution import Normal
from torchgp.operators.distances import ALL, Index
from torchgp.runtime.randomness import Random

_LEAST_STEP = 0.1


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


class Intercept(NamedTuple):
    """The Gaussian prior of a constant mean that is integrated out, in f's units."""

    mean: float
    deviation: float


class Likelihood(ABC):
    """p(y | f), as Gaussian observations of f on the way in, and as a distribution of y on the way out.

    A method that takes a `dataset` gets outputs without gaps, unless it says otherwise.
    """

    labels: Labels | None = None
    """The two values of the user's y that stand for 0 and 1, if it has labels."""
    discrete: ClassVar[bool] = False
    """Whether y is a count or a class. Equal rows are then no sign of copies, and a density is a probability."""

    @property
    def row_values(self) -> tuple[str, ...]:
        """The keywords of `ROW_VALUES` that it reads from `Dataset.row_data`. The others are refused."""
        return ()

    @property
    def conjugate(self) -> bool:
        """Whether y is Gaussian given f, in f's units. Some data may need `variational` inference even so."""
        return not isinstance(self, Variational)

    def variational(self, dataset: Dataset) -> "Variational | None":
        """What fits pseudo-observations to these rows, gaps and all. None if one solve gives the exact posterior."""
        return self if isinstance(self, Variational) else None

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

    def labels_of(self, y: Data, given: Given) -> Labels | None:
        """The `labels` by which it would read the user's y."""
        return self.labels

    def adopt_labels(self, labels: Labels | None) -> None:  # noqa: B027
        """Take on the `labels_of` some targets."""

    def check(self, dataset: Dataset, noise_variance: Hyperparameter) -> None:  # noqa: B027
        """Refuse targets, or a noise, that do not suit it."""

    def check_targets(self, dataset: Dataset) -> None:  # noqa: B027
        """Refuse targets that could not even be scored."""

    def check_row_values(self, given: Given) -> None:
        """Refuse a keyword that it would not read."""
        for name, values in given.items():
            if values is not None and name not in self.row_values:
                raise InputError(f"{name} cannot go with {self.label}. {ROW_VALUES[name].needs}".strip())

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

    def starting_spreads(self, spreads: Tensor, varies: Tensor, outputs: list[Dataset]) -> Tensor:
        """(T,), the deviations that f starts from, given those of the `outputs`' pseudo-observations."""
        return spreads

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

    def samples(self, f: Tensor, row_data: RowData, random: Random) -> Tensor:
        """What `sample` gives for draws (count, m, ...) of f, at rows that have these values."""
        return self.response(f)

    def tamed(self, y: Tensor, row_data: RowData) -> "Likelihood":
        """For results: a copy whose means stay within reach of these targets (n, T), or itself if they all do.

        A convex response, such as the exponential, makes a huge mean of a wide Gaussian.
        """
        return self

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


class Damping:
    """How much of each proposed change to take. It shrinks where changes swing back and forth (Aitken's rule)."""

    def __init__(self) -> None:
        self._share: Tensor | float = 1.0
        self._earlier: Tensor | None = None

    def step(self, changes: Tensor) -> Tensor | float:
        changes = changes.flatten()
        if self._earlier is not None:
            difference = self._earlier - changes
            best = self._share * (self._earlier @ difference) / (difference @ difference)
            self._share = best.where(best > 0, self._share).clamp(_LEAST_STEP, 1)
        self._earlier = changes
        return self._share


class Variational(ABC):
    """Approximate inference, by pseudo-observations that depend on f through parameters of each row in `row_data`."""

    approximation: ClassVar[str]
    """What the report says of it."""
    unsettled: ClassVar[str]
    """The warning, if the parameters never come to rest."""
    row_parameters: ClassVar[tuple[str, ...]]
    """Their names in `Dataset.row_data`, and in model files."""
    tolerance: ClassVar[float]
    """The largest `movement` that counts as none. The `rough_tolerance` is for cavities that neighbours give."""
    rough_tolerance: ClassVar[float]
    starts_from_kernel: ClassVar[bool] = False
    """Whether the first guess is too rough to train on, until it has been refined at the starting values."""
    needs_finish: ClassVar[bool] = False
    """Whether a row may say so little that its neighbours alone give too rough a cavity for a posterior."""

    @abstractmethod
    def initialise(self, dataset: Dataset, kernel: Kernel) -> Dataset:
        """With a first guess at each row's parameters."""

    @abstractmethod
    def refine(self, dataset: Dataset, cavity: Moments, noise_variance: Tensor, damping: Damping) -> Dataset:
        """With better ones. The `cavity` is f at each row, given the other rows' pseudo-observations."""

    @abstractmethod
    def movement(self, before: Dataset, after: Dataset) -> Tensor:
        """How far each row's parameters have moved, on a scale where 0.01 is a change of 1%."""

    def intercept(self, dataset: Dataset) -> Intercept | None:
        """What stands for the default mean, where an average of the pseudo-observations would be biased."""
        return None
