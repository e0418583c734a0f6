"""torchgp as a scikit-learn regressor."""

import copy
from numbers import Integral
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchgp.automatic.choice import auto
from torchgp.data.frames import is_frame
from torchgp.errors import InputError, check_names
from torchgp.gp import GP
from torchgp.inputs import column_names, without_mask
from torchgp.io.spec import from_spec
from torchgp.kernels import Kernel
from torchgp.parameters import constructor_keywords
from torchgp.training.options import Training

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("GPRegressor needs scikit-learn 1.6 or later: pip install scikit-learn") from error

_OF_OUTPUTS = "output_covariance", "output_rank", "noise_correlation"
_KERNEL_PREFIX = "kernel__"


class GPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Gaussian-process regression with NumPy arrays in and out. Inputs and targets need no scaling.

    Args:
        kernel: A kernel, or an expression such as "Matern(nu=1.5) + Linear". It is copied, never changed.
        mean, noise_variance, fixed, noise, output_covariance, output_rank, noise_correlation: As for `GP`.
        target_transform: `GP`'s `transform`, a name that scikit-learn keeps for a method.
        training: True, a `Training` with options, or False to keep the hyperparameters as given.
        solver, approximation, outputs, memory_limit, device: As for `GP.fit`.
        random_state: Seeds training. None is seed 0, so a fit always repeats.
        auto: Let `torchgp.auto` choose the model, within any `time_limit`. X may then have text, dates and gaps.

    Attributes:
        posterior_: The fitted `Posterior`, which can sample, save and update.
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        mean: Any = None,
        noise_variance: float | None = None,
        fixed: Any = (),
        training: Training | bool = True,
        solver: Any = "auto",
        approximation: Any = None,
        outputs: Any = "auto",
        memory_limit: int | str | None = None,
        device: Any = None,
        random_state: Any = None,
        noise: Any = None,
        target_transform: Any = None,
        auto: bool = False,
        time_limit: float | None = None,
        output_covariance: Any = None,
        output_rank: int | None = None,
        noise_correlation: Any = None,
    ) -> None:
        self.kernel = kernel
        self.mean = mean
        self.noise_variance = noise_variance
        self.fixed = fixed
        self.training = training
        self.solver = solver
        self.approximation = approximation
        self.outputs = outputs
        self.memory_limit = memory_limit
        self.device = device
        self.random_state = random_state
        self.noise = noise
        self.target_transform = target_transform
        self.auto = auto
        self.time_limit = time_limit
        self.output_covariance = output_covariance
        self.output_rank = output_rank
        self.noise_correlation = noise_correlation

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = self.auto
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """As in scikit-learn. With `deep`, the kernel's keywords are listed too, as `kernel__nu` and the like."""
        params = super().get_params(deep=deep)
        if not deep or (self.auto is True and self.kernel is None):
            return params
        try:
            kernel = GP(self._kernel_copy()).kernel
        except InputError:  # scikit-learn leaves it to `fit` to refuse a parameter.
            return params
        return params | {_KERNEL_PREFIX + name: value for name, value in _keywords(kernel).items()}

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. `kernel__nu` and the like replace one keyword of the kernel, for parameter searches."""
        kernel_keys = [key for key in params if key.startswith(_KERNEL_PREFIX)]
        changes = {key.removeprefix(_KERNEL_PREFIX): params.pop(key) for key in kernel_keys}
        super().set_params(**params)
        if changes:
            kernel = GP(self._kernel_copy()).kernel
            check_names(f"{type(kernel).__name__} keyword", changes, _keywords(kernel))
            self.kernel = type(kernel)(**kernel.settings() | changes)
        return self

    def fit(self, X: Any, y: Any, known_noise_variance: Any = None, sample_weight: Any = None) -> Self:
        """Train on X (rows x columns, or strings for a string kernel) and y (rows, or rows x targets)."""
        gp = self._gp()
        if self.outputs == "correlated" and gp.output_covariance is None:
            gp.output_covariance = True
        if self.outputs == "fidelities" and self.training is False:
            raise InputError("outputs='fidelities' learns the factors between them, so it needs training.")
        if self.auto:
            self._require_default_model()
        self._takes_text = gp.kernel.takes_text
        self._has_names = column_names(X) is not None
        if self.auto or (_is_table(X) and not self._takes_text):
            X = self._raw_rows(X, y=y, reset=True)
        elif not self._takes_text:
            X, y = self._numeric_rows(X, y)
        options: dict[str, Any] = {
            "known_noise_variance": known_noise_variance,
            "sample_weight": sample_weight,
            "solver": self.solver,
            "approximation": self.approximation,
            "memory_limit": self.memory_limit,
            "device": self.device,
        }
        if self.auto:
            self.posterior_ = auto(X, y, time_limit=self.time_limit, seed=self._seed(), **options)
        elif self.training is False:
            self.posterior_ = gp.condition(X, y, **options)
        else:
            training = Training() if self.training is True else self.training
            self.posterior_ = gp.fit(X, y, seed=self._seed(), training=training, outputs=self.outputs, **options)
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False, include_noise: bool = False) -> Any:
        """The mean (book, 2.25), and on request the standard deviation or covariance (2.24) of f.

        With `include_noise` they are those of new measurements. Two or more targets add a last axis to each result.
        """
        check_is_fitted(self, "posterior_")
        if return_std and return_cov:
            raise InputError("Ask for either return_std or return_cov, not both.")
        X = self._new_rows(X)
        if not return_std and not return_cov:
            return _array(self.posterior_.mean(X), axes=1)
        prediction = self.posterior_.predict(X)
        mean = _array(prediction.mean, axes=1)
        if return_std:
            return mean, _array(prediction.observed_std if include_noise else prediction.std, axes=1)
        covariance = _array(self.posterior_.covariance(X), axes=2)
        if include_noise:
            covariance[np.diag_indices(len(covariance))] = _array(prediction.observed_variance, axes=1)
        return mean, covariance

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint samples of f at the rows, as rows x samples, or rows x targets x samples, as in scikit-learn's own GP.

        Before `fit` they are from the prior.
        """
        seed = _drawn_seed(random_state)
        if not hasattr(self, "posterior_") and not self.auto:
            samples = self._gp().sample(X, n_samples, seed=seed)
        else:
            check_is_fitted(self, "posterior_")
            samples = self.posterior_.sample(self._new_rows(X), n_samples, seed=seed)
        return np.moveaxis(_array(samples, axes=2), 0, -1)

    def _gp(self) -> GP:
        parts = copy.deepcopy({"mean": self.mean, "noise": self.noise, "transform": self.target_transform})
        parts |= {name: getattr(self, name) for name in _OF_OUTPUTS}
        return GP(self._kernel_copy(), noise_variance=self.noise_variance, fixed=self.fixed, **parts)

    def _kernel_copy(self) -> Kernel | None:
        if isinstance(self.kernel, str):
            return from_spec(self.kernel, "kernel", path="kernel")
        return copy.deepcopy(self.kernel)

    def _require_default_model(self) -> None:
        parts = ("kernel", "mean", "noise", "target_transform", "noise_variance", *_OF_OUTPUTS)
        has_parts = any(getattr(self, name) is not None for name in parts)
        if has_parts or self.training is not True or self.outputs not in ("auto", "shared"):
            raise InputError("auto=True chooses and trains the whole model, so leave its parts at their defaults.")

    def _numeric_rows(self, X: Any, y: Any) -> tuple[Any, Any]:
        """X and y, checked by scikit-learn, which would drop their masks. Tensors stay as they are."""
        targets = without_mask(y)
        # A mask marks a missing target, and so does NaN among several.
        takes_gaps = np.ma.is_masked(y) or np.asarray(targets).shape[1:] > (1,)
        for_gaps = {"dtype": np.float64, "ensure_all_finite": "allow-nan", "ensure_2d": False}
        checked_x, checked_y = validate_data(
            self,
            without_mask(X),
            targets,
            validate_separately=({"dtype": np.float64}, for_gaps) if takes_gaps else False,
            multi_output=True,
            y_numeric=True,
            dtype=np.float64,
        )
        return X if isinstance(X, Tensor) else checked_x, y if isinstance(y, Tensor) else checked_y

    def _raw_rows(self, X: Any, **options: Any) -> Any:
        """X with its shape checked, and its cells as they are."""
        X = without_mask(X)
        if isinstance(X, list):
            X = np.array(X, dtype=object)
        if not _is_table(X):
            X = check_array(X, dtype=None, ensure_all_finite=False)
        # scikit-learn refuses names that are partly numbers.
        described = X.rename(columns=str) if hasattr(X, "iloc") and column_names(X) else X
        validate_data(self, described, skip_check_array=True, **options)
        return X

    def _new_rows(self, X: Any) -> Any:
        if self._takes_text or (self._has_names and _is_table(X)):  # The posterior finds its columns by name.
            return X
        if self.posterior_.encoding is not None:
            return self._raw_rows(X, reset=False)
        return validate_data(self, without_mask(X), reset=False, dtype=np.float64)

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, Integral):
            return int(self.random_state or 0)
        return _drawn_seed(self.random_state)


def _is_table(X: Any) -> bool:
    return is_frame(X) and hasattr(X, "columns")


def _keywords(kernel: Kernel) -> dict[str, Any]:
    """Every keyword of the kernel's constructor, at its present value."""
    return constructor_keywords(type(kernel)) | kernel.settings()


def _drawn_seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31 - 1))


def _array(result: Tensor, axes: int) -> np.ndarray:
    """A result that has so many `axes` for one target. As in scikit-learn, a lone target has no axis of its own."""
    if result.shape[axes:] == (1,):
        result = result.squeeze(-1)
    return result.detach().cpu().numpy()
