"""Covariance functions. Each is an `nn.Module`; called on inputs, it returns a lazy matrix."""

from torchgp.kernels.base import Kernel as Kernel
from torchgp.kernels.check import check_kernel as check_kernel
from torchgp.kernels.combinators.algebra import Power as Power, Product as Product, Sum as Sum
from torchgp.kernels.combinators.anova import ANOVA as ANOVA, Additive as Additive
from torchgp.kernels.combinators.column_warp import ColumnWarp as ColumnWarp
from torchgp.kernels.combinators.convolved import Convolved as Convolved
from torchgp.kernels.combinators.periodized import Periodized as Periodized
from torchgp.kernels.combinators.rescaled import Normalized as Normalized, Rescaled as Rescaled
from torchgp.kernels.combinators.spherical import Spherical as Spherical
from torchgp.kernels.combinators.warped import Warped as Warped
from torchgp.kernels.networks import MLP as MLP, PositiveMLP as PositiveMLP
from torchgp.kernels.nonstationary.categorical import Categorical as Categorical
from torchgp.kernels.nonstationary.dot_product import Constant as Constant, Linear as Linear, Polynomial as Polynomial
from torchgp.kernels.nonstationary.fisher import TOP as TOP, Fisher as Fisher
from torchgp.kernels.nonstationary.infinite_networks import (
    ModulatedSquaredExponential as ModulatedSquaredExponential,
    NeuralNetwork as NeuralNetwork,
)
from torchgp.kernels.nonstationary.shift import Shift as Shift
from torchgp.kernels.nonstationary.varying import Gibbs as Gibbs, PaciorekSchervish as PaciorekSchervish
from torchgp.kernels.nonstationary.wiener import BrownianBridge as BrownianBridge, Wiener as Wiener
from torchgp.kernels.stationary.bessel import Bessel as Bessel
from torchgp.kernels.stationary.compact import PiecewisePolynomial as PiecewisePolynomial
from torchgp.kernels.stationary.manhattan import Manhattan as Manhattan
from torchgp.kernels.stationary.matern import Matern as Matern
from torchgp.kernels.stationary.oscillator import Oscillator as Oscillator
from torchgp.kernels.stationary.periodic import Cosine as Cosine, Harmonics as Harmonics, Periodic as Periodic
from torchgp.kernels.stationary.radial import Radial as Radial
from torchgp.kernels.stationary.scale_mixtures import (
    GammaExponential as GammaExponential,
    RationalQuadratic as RationalQuadratic,
    SquaredExponential as SquaredExponential,
)
from torchgp.kernels.text.markov import MarkovChain as MarkovChain
from torchgp.kernels.text.strings import (
    BagOfCharacters as BagOfCharacters,
    BagOfWords as BagOfWords,
    Mismatch as Mismatch,
    Spectrum as Spectrum,
    Substring as Substring,
)
from torchgp.kernels.text.subsequence import Subsequence as Subsequence
from torchgp.kernels.text.trees import Subtree as Subtree

# So a new kernel needs its import alone, which also makes it a type in configs and model files.
__all__ = sorted(name for name, member in globals().items() if callable(member) and not name.startswith("_"))
