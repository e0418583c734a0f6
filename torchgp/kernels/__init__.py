"""Covariance functions. Each is an `nn.Module`; called on inputs, it returns a lazy matrix."""

from torchgp.kernels.base import Kernel
from torchgp.kernels.check import check_kernel
from torchgp.kernels.combinators.algebra import Power, Product, Sum
from torchgp.kernels.combinators.anova import ANOVA, Additive
from torchgp.kernels.combinators.convolved import Convolved
from torchgp.kernels.combinators.periodized import Periodized
from torchgp.kernels.combinators.rescaled import Normalized, Rescaled
from torchgp.kernels.combinators.warped import Warped
from torchgp.kernels.networks import MLP, PositiveMLP
from torchgp.kernels.nonstationary.dot_product import Constant, Linear, Polynomial
from torchgp.kernels.nonstationary.fisher import TOP, Fisher
from torchgp.kernels.nonstationary.infinite_networks import ModulatedSquaredExponential, NeuralNetwork
from torchgp.kernels.nonstationary.varying import Gibbs, PaciorekSchervish
from torchgp.kernels.nonstationary.wiener import BrownianBridge, Wiener
from torchgp.kernels.stationary.bessel import Bessel
from torchgp.kernels.stationary.compact import PiecewisePolynomial
from torchgp.kernels.stationary.matern import Matern
from torchgp.kernels.stationary.periodic import Cosine, Periodic
from torchgp.kernels.stationary.radial import GammaExponential, Radial, RationalQuadratic, SquaredExponential
from torchgp.kernels.text.markov import MarkovChain
from torchgp.kernels.text.strings import BagOfCharacters, BagOfWords, Mismatch, Spectrum, Substring
from torchgp.kernels.text.subsequence import Subsequence
from torchgp.kernels.text.trees import Subtree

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
