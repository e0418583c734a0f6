"""Mean functions for `GP(mean=...)`. A number, a callable or any `nn.Module` serves too."""

from torchgp.model.means import Basis, Constant, Polynomial

__all__ = ["Basis", "Constant", "Polynomial"]
