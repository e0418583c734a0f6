"""What a kernel says about its functions: spectra, crossings and eigenfunctions."""

from torchgp.analysis.eigen import Eigensystem, nystrom_eigensystem, squared_exponential_eigensystem
from torchgp.analysis.smoothing import equivalent_kernel
from torchgp.analysis.spectra import spectral_density, upcrossing_rate

__all__ = [
    "Eigensystem",
    "equivalent_kernel",
    "nystrom_eigensystem",
    "spectral_density",
    "squared_exponential_eigensystem",
    "upcrossing_rate",
]
