"""Models of the noise, for `GP(noise=...)`. Without one it is Gaussian, with one variance for all rows."""

from torchgp.model.noise_models import StudentT, Varying

__all__ = ["StudentT", "Varying"]
