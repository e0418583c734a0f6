"""The model before it has seen data: a kernel, a mean, the noise and the outputs."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import as_numbers
from torchgp.kernels import Kernel, Matern
from torchgp.model.mean import Mean, as_mean
from torchgp.model.noise import GaussianNoise
from torchgp.model.outputs import ScaledOutputs
from torchgp.parameters import Bounds, Parametrized


class Model(Parametrized):
    """The parts and hyperparameters of a `GP`, which documents them."""

    _learnt = ("output_names",)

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
    ) -> None:
        super().__init__(fixed=fixed, bounds=bounds, priors=priors)
        if kernel is not None and not isinstance(kernel, Kernel):
            raise InputError(f"kernel must be an instance of a torchgp kernel, such as Matern(), not {kernel!r}.")
        if isinstance(mean, Real) or getattr(mean, "shape", None) == ():
            mean = as_numbers(mean, "mean").item()
            if mean - mean != 0:
                raise InputError(f"mean must be finite, not {mean}.")
        elif mean is not None and (not callable(mean) or isinstance(mean, type)):
            raise InputError(f"mean must be None, a number, a callable, a module or a means.Basis, not {mean!r}.")
        self.kernel = Matern() if kernel is None else kernel
        self.mean = mean
        self.output_names: tuple[str, ...] | None = None
        self.warned: set[str] = set()
        self.declare("noise_variance", noise_variance, sign="non-negative")
        self.declare("output_scale", output_scale, shape="columns")
        self.hyperparameters["output_scale"].hold()

    def meet(self, x: Tensor, names: tuple[str, ...] | None, widen: bool = False) -> None:
        """Check the model against its training rows, and settle whatever depends on them."""
        self.kernel.name_inputs(names)
        self.kernel.adapt(x)
        self.kernel.validate(x, widen)
        self.mean_part.adapt(x, names)

    @property
    def mean_part(self) -> Mean:
        return as_mean(self.mean)

    @property
    def noise_part(self) -> GaussianNoise:
        return GaussianNoise(self.hyperparameters["noise_variance"])

    @property
    def outputs_part(self) -> ScaledOutputs:
        return ScaledOutputs(self.hyperparameters["output_scale"], self.output_names)
