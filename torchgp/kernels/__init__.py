"""Covariance functions. Each is an `nn.Module`; called on inputs, it returns a lazy matrix."""

from torchgp.kernels.anova import ANOVA, Additive
from torchgp.kernels.base import Kernel
from torchgp.kernels.bessel import Bessel
from torchgp.kernels.check import check_kernel
from torchgp.kernels.compact import PiecewisePolynomial
from torchgp.kernels.composite import Power, Product, Sum
from torchgp.kernels.convolved import Convolved
from torchgp.kernels.derived import Normalized, Rescaled, Warped
from torchgp.kernels.dot_product import Constant, Linear, Polynomial
from torchgp.kernels.fisher import TOP, Fisher
from torchgp.kernels.functions import MLP, PositiveMLP
from torchgp.kernels.markov import MarkovChain
from torchgp.kernels.matern import Matern
from torchgp.kernels.networks import ModulatedSquaredExponential, NeuralNetwork
from torchgp.kernels.periodic import Cosine, Periodic
from torchgp.kernels.periodized import Periodized
from torchgp.kernels.radial import GammaExponential, Radial, RationalQuadratic, SquaredExponential
from torchgp.kernels.strings import BagOfCharacters, BagOfWords, Mismatch, Spectrum, Substring
from torchgp.kernels.subsequence import Subsequence
from torchgp.kernels.trees import Subtree
from torchgp.kernels.varying import Gibbs, PaciorekSchervish
from torchgp.kernels.wiener import BrownianBridge, Wiener

__all__ = [
    "ANOVA",
    "MLP",
    "TOP",
    "Additive",
    "BagOfCharacters",
    "BagOfWords",
    "Bessel",
    "BrownianBridge",
    "Constant",
    "Convolved",
    "Cosine",
    "Fisher",
    "GammaExponential",
    "Gibbs",
    "Kernel",
    "Linear",
    "MarkovChain",
    "Matern",
    "Mismatch",
    "ModulatedSquaredExponential",
    "NeuralNetwork",
    "Normalized",
    "PaciorekSchervish",
    "Periodic",
    "Periodized",
    "PiecewisePolynomial",
    "Polynomial",
    "PositiveMLP",
    "Power",
    "Product",
    "Radial",
    "RationalQuadratic",
    "Rescaled",
    "Spectrum",
    "SquaredExponential",
    "Subsequence",
    "Substring",
    "Subtree",
    "Sum",
    "Warped",
    "Wiener",
    "check_kernel",
]
