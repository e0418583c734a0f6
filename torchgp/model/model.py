"""The model before it has seen data: a kernel, a mean, a likelihood, and how the outputs relate."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchgp.data.dataset import Dataset
from torchgp.data.encoding import TableEncoder
from torchgp.data.row_values import SAMPLE_WEIGHT, RowData
from torchgp.errors import InputError
from torchgp.gaussian.mean import Mean, as_mean
from torchgp.gaussian.noise import RowNoise
from torchgp.gaussian.problem import GaussianProblem
from torchgp.gaussian.trend import Trend
from torchgp.hyperparameter import Hyperparameter, Value
from torchgp.inputs import as_numbers, check_count, check_positive
from torchgp.kernels import Kernel, Matern, Sum
from torchgp.likelihoods.base import Likelihood, PseudoObservations
from torchgp.likelihoods.gaussian import GAUSSIAN
from torchgp.likelihoods.sites import Sites, has_sites
from torchgp.likelihoods.transformed import Transformed
from torchgp.means import Polynomial
from torchgp.model.output_matrix import EACH_TERM, FidelityFactors, Mixing, OutputMatrix
from torchgp.operators.distances import ALL, Index
from torchgp.parameters import Bounds, Parametrized, snapshot
from torchgp.transforms import Transform

OUTPUT_MATRICES = "output_covariance", "noise_correlation"
_OPTIONAL = *OUTPUT_MATRICES, "fidelity_factors", "gradient_noise_variance"
_NOT_NOISE = "See noise_variance and likelihood."


class GPModel(Parametrized):
    """The parts and hyperparameters of a `GP`, which documents them. Their names are the keys of its `state_dict`."""

    _learnt = ("output_names", "integrate_mean", "serves_first_output", "weight_unit")
    output_covariance: Any
    noise_correlation: Any
    fidelity_factors: Any
    gradient_noise_variance: Any

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        mean: Any = None,
        noise_variance: Value = None,
        fixed: Iterable[str] = (),
        bounds: Bounds | None = None,
        priors: Mapping[str, Any] | None = None,
        output_scale: Value = None,
        noise: Likelihood | None = None,
        transform: Transform | None = None,
        encoding: TableEncoder | None = None,
        output_covariance: Value | str = None,
        output_rank: int | None = None,
        noise_correlation: Value = None,
        fidelity_factors: Value = None,
        gradient_noise_variance: Value = None,
        integrate_mean: bool | None = None,
        weight_unit: float | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        super().__init__(fixed=fixed, bounds=bounds, priors=priors)
        if kernel is not None and not isinstance(kernel, Kernel):
            raise InputError(f"kernel must be an instance of a torchgp kernel, such as Matern(), not {kernel!r}.")
        _check_likelihood(likelihood, noise, transform)
        if noise is not None and (not isinstance(noise, Likelihood) or noise.discrete):
            raise InputError(f"noise must be noise.Varying() or noise.StudentT(), not {noise!r}. {_NOT_NOISE}")
        if not isinstance(transform, Transform | None):
            raise InputError(f"transform must be one of torchgp.transforms, such as Log(), not {transform!r}.")
        self.kernel = Matern() if kernel is None else kernel
        encoding_suits = isinstance(encoding, TableEncoder) and encoding.takes_text == self.kernel.takes_text
        if encoding is not None and not encoding_suits:
            raise InputError(f"encoding must be one that auto made, beside a kernel on numbers; not {encoding!r}.")
        if weight_unit is not None:
            check_positive("weight_unit", weight_unit)
        self.weight_unit = weight_unit
        self.mean = _checked_mean(mean)
        self.integrate_mean = integrate_mean
        self.noise = noise
        self.transform = transform
        self.encoding = encoding
        self.output_names: tuple[str, ...] | None = None
        self.serves_first_output: bool | None = None  # Of several that were trained apart.
        self.warned: set[str] = set()
        if likelihood is not None:
            self._modules["likelihood"] = likelihood  # type: ignore[assignment]
            noise_variance = 0.0 if noise_variance is None else noise_variance
        self.declare("noise_variance", noise_variance, shape="columns", sign="non-negative")
        self.declare("output_scale", output_scale, shape="columns")
        self.hyperparameters["output_scale"].hold()
        self.output_rank = output_rank
        self.output_covariance = output_covariance
        self.noise_correlation = noise_correlation
        self.fidelity_factors = fidelity_factors
        self.gradient_noise_variance = gradient_noise_variance
        if output_rank is not None:
            check_count("output_rank", output_rank)
            self.correlate_outputs()

    # Its parts, each behind one interface.

    @property
    def likelihood(self) -> Likelihood:
        """p(y | f): the one that was given, or else what `noise` and `transform` describe."""
        given = self._modules.get("likelihood")
        if isinstance(given, Likelihood):
            return given
        likelihood = GAUSSIAN if self.noise is None else self.noise
        return likelihood if self.transform is None else Transformed(self.transform, likelihood)

    @property
    def mean_function(self) -> Mean:
        return as_mean(Polynomial(0) if self.mean is None and self.integrate_mean else self.mean)

    def mean_for(self, dataset: Dataset, scales: Tensor | None = None) -> Mean:
        """The `mean_function`; or where the data call for it, an intercept in place of the targets' average."""
        variational = self.likelihood.variational(dataset) if self.mean is None else None
        intercept = None if variational is None else variational.intercept(dataset)
        if intercept is None:
            return self.mean_function
        deviation = intercept.deviation / (self.scales(dataset.outputs) if scales is None else scales).item()
        return as_mean(Polynomial(0, mean=intercept.mean, covariance=deviation**2))

    @property
    def noise_level(self) -> Hyperparameter:
        """The hyperparameter whose value is `noise_variance`."""
        return self.hyperparameters["noise_variance"]

    @property
    def layout(self) -> str:
        """How the columns of y relate to each other, as a key of `outputs.LAYOUTS`."""
        if self._declared("fidelity_factors") is not None:
            return "fidelities"
        return "shared" if self._declared("output_covariance") is None else "correlated"

    @property
    def mixing(self) -> Mixing:
        """Of outputs that are not shared."""
        return cast(Mixing, self._declared("fidelity_factors") or self.hyperparameters["output_covariance"])

    def scales(self, outputs: list[int]) -> Tensor:
        """The factors on these outputs' standard deviations."""
        scale = self.output_scale
        return scale[outputs] if scale.ndim else scale.expand(len(outputs))

    def forget_output_scale(self) -> None:
        """Drop one that an earlier fit learnt, and hold it, where something else sets the outputs' sizes."""
        scale = self.hyperparameters["output_scale"]
        if scale.suggested:
            scale.restart(scale.start.new_ones(()))
            scale.given = scale.suggested = scale.trained = False
        scale.hold()

    # With data.

    def in_weight_unit(self, row_data: RowData) -> RowData:
        if self.weight_unit is None or SAMPLE_WEIGHT not in row_data:
            return row_data
        return {**row_data, SAMPLE_WEIGHT: row_data[SAMPLE_WEIGHT] / self.weight_unit}

    def adapt(self, x: Tensor, names: tuple[str, ...] | None, widen: bool = False) -> None:
        """Check the model against its training inputs, and settle whatever depends on them."""
        self.kernel.name_inputs(names)
        self.kernel.adapt(x)
        self.kernel.validate(x, widen)
        self.mean_function.adapt(x, names)
        self.likelihood.adapt(x)

    def problem(self, dataset: Dataset, scales: Tensor | None = None, trend: Trend | None = None) -> GaussianProblem:
        """For outputs that have no gaps, and that share their noise. Autograd follows the model and the data.

        The `scales` are by default the model's, and the `trend` is by default made for these rows.
        """
        x = dataset.x
        observed = self.likelihood.pseudo_observations(dataset)
        y = observed.y
        weights = observed.weights
        if scales is None:
            scales = self.scales(dataset.outputs).to(x.device)
        if trend is None:
            trend = Trend.of(self.mean_for(dataset, scales), dataset.outputs, x, y, weights)
        noise = self._row_noise(x, observed, scales)
        replicates = dataset.replicates and dataset.replicates.with_targets(y)
        return GaussianProblem(self.kernel, trend, x, y, noise, scales, weights, replicates, dataset.row_numbers)

    def _row_noise(self, x: Tensor, observed: PseudoObservations, scales: Tensor) -> RowNoise:
        level = self.noise_variance.to(x.device)
        offsets = None
        if observed.known_variance is not None:
            level = 0 * level if self.noise_level.unset else level
            offsets = observed.known_variance / scales[0].square()  # From y's units to a scale of 1.
        noise = RowNoise(x, level, self.likelihood.noise_shape, observed.noise_scales, offsets)
        return noise.raised_to(observed.powers)

    def training_correction(self, dataset: Dataset, rows: Index = ALL) -> Tensor:
        """What training adds to these rows' Gaussian log likelihood.

        There a measurement's weight only divides its noise. A site's stays a power, which has a factor of its own.
        """
        correction = self.likelihood.log_correction(dataset, rows)
        if dataset.sample_weight is None or not has_sites(dataset):
            return correction
        numbers = torch.arange(len(dataset.x), device=dataset.x.device)[rows]
        sites = dataset.take(numbers[Sites.of(dataset, rows).variance > 0])
        scales = self.scales(dataset.outputs).to(dataset.x.device)
        noise = self._row_noise(sites.x, self.likelihood.pseudo_observations(sites), scales)
        return correction + noise.log_power_factor(scales)

    def residuals(self, dataset: Dataset) -> Tensor:
        """(n, T), in f's units: the targets less the mean function, or less the least-squares fit of its basis."""
        observed = self.likelihood.pseudo_observations(dataset)
        trend = Trend.of(self.mean_for(dataset), dataset.outputs, dataset.x, observed.y, observed.weights)
        return trend.right_hand_side(dataset.x, observed.y)[:, : len(dataset.outputs)]

    # Copies.

    def latent_model(self) -> Self:
        """A copy that models the `Likelihood.latent_dataset`."""
        model = snapshot(self)
        model.transform = None
        return model

    def model_of_output(self, output: int) -> Self:
        """A copy for one column of y alone."""
        model = snapshot(self)
        scale = model.hyperparameters["output_scale"]
        if scale.raw.ndim:
            scale.restart(scale.value[output].detach())
            scale.hold()
        if model.transform is not None:
            model.transform = model.transform.only(output)
        if model.encoding is not None:
            model.encoding = model.encoding.only(output)
        return model

    # The `_OPTIONAL` hyperparameters are declared only when they are used, so other `state_dict`s lack their keys.

    def correlate_outputs(self) -> None:
        """Give it a covariance between outputs, for `fit` to learn, if it has none."""
        if self.output_covariance is None:
            self.output_covariance = True

    def layer_fidelities(self, count: int) -> None:
        """Give it a copy of its kernel for each further fidelity, and factors for `fit` to learn, if it has none."""
        if self.fidelity_factors is None:
            self.kernel = Sum([self.kernel, *(snapshot(self.kernel) for _ in range(count - 1))])
            self.fidelity_factors = True

    def output_matrices(self) -> list[OutputMatrix]:
        declared = (self._declared(name) for name in OUTPUT_MATRICES)
        return [matrix for matrix in declared if isinstance(matrix, OutputMatrix)]

    def __getattr__(self, name: str) -> Any:
        if name in _OPTIONAL and self._declared(name) is None:
            return None
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in OUTPUT_MATRICES and (self._declared(name) is None or isinstance(value, bool | str)):
            self._declare_matrix(name, value)
        elif name in _OPTIONAL and self._declared(name) is None:
            if value is not None:
                is_factor = name == "fidelity_factors"
                parameter = FidelityFactors() if is_factor else Hyperparameter(name, "columns", "non-negative")
                self._adopt(parameter.to(self.noise_variance.device), None if value is True else value)
        else:
            super().__setattr__(name, value)

    def _declare_matrix(self, name: str, value: Any) -> None:
        is_correlation = name == "noise_correlation"
        if isinstance(value, str) and (is_correlation or value != EACH_TERM):
            choices = "a matrix" if is_correlation else f"a matrix, {EACH_TERM!r}"
            raise InputError(f"{name} must be {choices} or True, which leaves it to fit; not {value!r}.")
        if value is False and self._declared(name) is not None:
            raise InputError(f"A model cannot lose its {name}. Make a new one.")
        if value is None or value is False:
            return
        left_to_fit = isinstance(value, bool | str)
        matrix = OutputMatrix(name, is_correlation, request=value if left_to_fit else True)
        self._adopt(matrix.to(self.noise_variance.device), None if left_to_fit else value)
        self.correlate_outputs()

    def settings(self) -> dict[str, Any]:
        settings = super().settings()
        del settings["noise_variance" if "likelihood" in self._modules else "likelihood"]
        left_to_fit = (parameter for parameter in map(self._declared, _OPTIONAL) if parameter and parameter.unset)
        return settings | {parameter.name: getattr(parameter, "request", True) for parameter in left_to_fit}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        factors = state_dict.get(f"{prefix}hyperparameters.fidelity_factors.raw")
        if factors is not None:
            self.layer_fidelities(factors.numel() + 1)
        for name in _OPTIONAL:
            if f"{prefix}hyperparameters.{name}.raw" in state_dict and self._declared(name) is None:
                setattr(self, name, True)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _check_likelihood(likelihood: Any, noise: Any, transform: Any) -> None:
    if likelihood is None:
        return
    if not isinstance(likelihood, Likelihood) or not likelihood.discrete:
        raise InputError(f"likelihood must be one of torchgp.likelihoods, such as Poisson(), not {likelihood!r}.")
    if noise is not None or transform is not None:
        raise InputError(f"{likelihood.label} says all of how y depends on f, so it takes no noise and no transform.")


def _checked_mean(mean: Any) -> Any:
    if isinstance(mean, Real) or getattr(mean, "shape", None) == ():
        number = as_numbers(mean, "mean").item()
        if not math.isfinite(number):
            raise InputError(f"mean must be finite, not {number}.")
        return number
    if mean is not None and (not callable(mean) or isinstance(mean, type)):
        raise InputError(f"mean must be None, a number, a callable, a module or a means.Basis, not {mean!r}.")
    return mean
