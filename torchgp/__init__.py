"""Exact Gaussian-process regression at scale, on PyTorch.

import torchgp as tg

prediction = tg.GP().fit(x, y).predict(x_new)
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchgp.errors import ConvergenceError, InputError, MemoryLimitError, NumericalError, TorchGPError, TorchGPWarning
from torchgp.version import VERSION

if TYPE_CHECKING:
    from torchgp import (
        analysis,
        approximations,
        kernels,
        likelihoods,
        means,
        metrics,
        model_selection,
        noise,
        priors,
        solvers,
        transforms,
    )
    from torchgp.automatic.choice import auto
    from torchgp.estimator import GPRegressor as GPRegressor
    from torchgp.forecasting.many import forecast
    from torchgp.forecasting.plotting import plot_forecast
    from torchgp.gp import GP, linear_model
    from torchgp.io.model_file import load
    from torchgp.kernels.check import check_kernel
    from torchgp.posterior.posterior import Posterior
    from torchgp.posterior.prediction import Prediction
    from torchgp.training.options import Training

__version__ = VERSION

# `GPRegressor` is left out, since `import *` must work without scikit-learn.
__all__ = [
    "GP",
    "ConvergenceError",
    "InputError",
    "MemoryLimitError",
    "NumericalError",
    "Posterior",
    "Prediction",
    "TorchGPError",
    "TorchGPWarning",
    "Training",
    "analysis",
    "approximations",
    "auto",
    "check_kernel",
    "forecast",
    "kernels",
    "likelihoods",
    "linear_model",
    "load",
    "means",
    "metrics",
    "model_selection",
    "noise",
    "plot_forecast",
    "priors",
    "solvers",
    "transforms",
]

# Names load on first use, so that the command line answers `--help` without importing torch.
_HOMES = {
    "GP": "gp",
    "GPRegressor": "estimator",
    "Posterior": "posterior.posterior",
    "Prediction": "posterior.prediction",
    "Training": "training.options",
    "auto": "automatic.choice",
    "check_kernel": "kernels.check",
    "forecast": "forecasting.many",
    "linear_model": "gp",
    "load": "io.model_file",
    "plot_forecast": "forecasting.plotting",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchgp.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"torchgp.{name}")
    raise AttributeError(f"module 'torchgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
