"""The noise on the targets."""

from dataclasses import dataclass

from torch import Tensor

from torchgp.errors import InputError
from torchgp.hyperparameter import Hyperparameter
from torchgp.model.observations import Observations


@dataclass(frozen=True)
class GaussianNoise:
    """One variance for all rows, plus any that is known row by row (book, 2.20)."""

    level: Hyperparameter

    def check(self, data: Observations) -> None:
        """Refuse to condition on a value that nobody chose."""
        if self.level.unset and data.known_noise is None:
            raise InputError(
                "noise_variance is not set. Give one, as in GP(kernel, noise_variance=0.01), or call fit to learn it."
            )

    def unknown(self, x: Tensor, beside_known: bool) -> Tensor:
        """The variance at rows (..., n, D), less what is known, at an output scale of 1. Unset, it is 0 beside that."""
        value = self.level.value * 0 if beside_known and self.level.unset else self.level.value
        return value.to(x.device).expand(x.shape[:-1])

    def whole(self, x: Tensor, known: Tensor | None, scale: Tensor) -> Tensor:
        """The diagonal of the outputs' shared matrix. Known noise is in y's units, so their `scale` comes off it."""
        unknown = self.unknown(x, known is not None)
        return unknown if known is None else unknown + known / scale.square()
