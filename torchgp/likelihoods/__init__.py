"""How y depends on f, for `GP(likelihood=...)`. Without one, y is f plus noise: see `torchgp.noise`."""

from torchgp.likelihoods.binomial import Binomial
from torchgp.likelihoods.negative_binomial import NegativeBinomial
from torchgp.likelihoods.poisson import Poisson

__all__ = ["Binomial", "NegativeBinomial", "Poisson"]
