"""Covariance functions. Each is an `nn.Module`; called on inputs, it returns a lazy matrix."""

from torchgp.kernels.base import Kernel
from torchgp.kernels.composite import Power, Product, Sum
from torchgp.kernels.dot_product import Constant, Linear, Polynomial
from torchgp.kernels.matern import Matern
from torchgp.kernels.periodic import Periodic
from torchgp.kernels.radial import Radial, RationalQuadratic, SquaredExponential

__all__ = [
    "Constant",
    "Kernel",
    "Linear",
    "Matern",
    "Periodic",
    "Polynomial",
    "Power",
    "Product",
    "Radial",
    "RationalQuadratic",
    "SquaredExponential",
    "Sum",
]
