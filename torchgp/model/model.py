"""The model before it has seen data: a kernel, a mean, the noise, a transform and the outputs."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Value
from torchgp.inputs import as_numbers
from torchgp.kernels import Kernel, Matern
from torchgp.model.encoding import Encoding
from torchgp.model.mean import Mean, as_mean
from torchgp.model.noise import NoisePart
from torchgp.model.noise_models import Noise
from torchgp.model.observations import Observations
from torchgp.model.outputs import ScaledOutputs
from torchgp.model.transforms import Transform
from torchgp.operators.distances import ALL, Index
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
        noise: Noise | None = None,
        transform: Transform | None = None,
        encoding: Encoding | None = None,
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
        if noise is not None and not isinstance(noise, Noise):
            raise InputError(f"noise must be noise.Varying() or noise.StudentT(), not {noise!r}. See noise_variance.")
        if transform is not None and not isinstance(transform, Transform):
            raise InputError(f"transform must be one of torchgp.transforms, such as Log(), not {transform!r}.")
        self.kernel = Matern() if kernel is None else kernel
        if encoding is not None and (not isinstance(encoding, Encoding) or self.kernel.takes_text):
            raise InputError(f"encoding must be one that auto made, beside a kernel on numbers; not {encoding!r}.")
        self.mean, self.noise, self.transform, self.encoding = mean, noise, transform, encoding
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
        if self.noise is not None:
            self.noise.adapt(x)

    def check(self, data: Observations) -> None:
        """Refuse targets that do not suit the model, and parts that do not suit each other."""
        self.outputs_part.check(data)
        if self.noise_part.heavy and self.transform is not None:
            raise InputError("noise.StudentT cannot go with a transform: its tails would give y no finite mean.")
        if self.noise_part.heavy and not self.noise_variance:
            raise InputError("noise.StudentT needs a noise_variance above 0.")
        if self.transform is not None:
            self.transform.check(data.y)

    def groups(self, data: Observations) -> list[Observations]:
        """The sets of outputs that can share one solve."""
        scaled = self.output_scale.ndim > 0 or self.transform is not None
        return data.groups(scaled, apart=self.noise_part.heavy)

    def latent(self, group: Observations) -> Observations:
        """With g(y) for y. Known noise is carried over by g's slope at each target."""
        if self.transform is None:
            return group
        known, y = group.known_noise, group.y
        known = None if known is None else known * (2 * self.transform.log_slope(y, group.outputs)[:, 0]).exp()
        return group.with_targets(self.transform(y, group.outputs), known)

    def remainder(self, group: Observations, rows: Index = ALL) -> Tensor:
        """What these rows' log likelihood has beyond that of the Gaussian model of their `latent` targets."""
        if self.transform is not None:
            return self.transform.log_slope(group.y[rows], group.outputs).sum()
        return (
            group.y.new_zeros(()) if group.stretch is None else self.noise_part.stretch_cost(group.stretch[rows]).sum()
        )

    @property
    def mean_part(self) -> Mean:
        return as_mean(self.mean)

    @property
    def noise_part(self) -> NoisePart:
        return NoisePart(self.hyperparameters["noise_variance"], self.noise)

    @property
    def outputs_part(self) -> ScaledOutputs:
        return ScaledOutputs(self.hyperparameters["output_scale"], self.output_names)
