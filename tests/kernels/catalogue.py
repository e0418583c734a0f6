"""Every kernel beside its independent formula. An entry maps a number of columns to (kernel, formula)."""

import itertools
from collections import Counter

import numpy as np
import torch
from scipy import linalg
from scipy.spatial.distance import cdist
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.gaussian_process import kernels as sk
from torch import nn

from tests.kernels import references as R
from tests.reference import oscillator
from torchgp import kernels as K


def scales(d):
    return np.linspace(0.4, 0.9, d)


def covariance(d):
    root = np.random.default_rng(d).normal(size=(d, d))
    return root @ root.T + np.eye(d)


def loadings(d):
    return np.cos(np.arange(2.0 * d)).reshape(d, 2)


def weights(d, outputs):
    return np.random.default_rng(1).normal(size=(d + 1 + outputs) * 3) / 2


def rotated(profile, metric):
    return lambda a, b: profile(cdist(a, b, "mahalanobis", VI=metric))


def through(kernel, warp):
    return lambda a, b: kernel(warp(a), warp(b))


def normalized(kernel):
    return lambda a, b: kernel(a, b) / np.sqrt(np.outer(np.diag(kernel(a, a)), np.diag(kernel(b, b))).clip(1e-300))


def chordal(profile, lengthscale):
    """By the haversine formula."""

    def kernel(a, b):
        (east, north), (east_b, north_b) = np.radians(a).T[..., None], np.radians(b).T
        haversine = (
            np.sin((north - north_b) / 2) ** 2 + np.cos(north) * np.cos(north_b) * np.sin((east - east_b) / 2) ** 2
        )
        return profile(2 * np.sqrt(haversine) / lengthscale)

    return kernel


def between_levels(levels, loadings, shared):
    def of(codes):
        return (codes[:, None] == np.array(levels)) @ loadings

    return lambda a, b: shared + of(a) @ of(b).T + (a[:, None] == b)


def blurred_gaussian(metric, width):
    widened = np.linalg.inv(metric) + 2 * np.diag(width**2)
    height = (np.linalg.det(metric) * np.linalg.det(widened)) ** -0.5
    return lambda a, b: height * rotated(R.gaussian, np.linalg.inv(widened))(a, b)


def corners(d):
    """The grid of two nodes a column, at ±1, and its weights."""
    return np.array(list(itertools.product([-1.0, 1.0], repeat=d))), np.full(2**d, 0.5**d)


class Gaussian(nn.Module):
    """Isotropic, with the mean as its parameter."""

    def __init__(self, mean, std):
        super().__init__()
        self.mean, self.std = nn.Parameter(torch.tensor(mean, dtype=torch.float64)), std

    def log_prob(self, x):
        return -((x - self.mean) / self.std).square().sum(-1) / 2


def top_features(x):
    odds = (-((x - 0.25) ** 2).sum(1) + ((x - 1) ** 2).sum(1) / 4) / 2 + 0.3
    return np.column_stack([odds, x - 0.25, -(x - 1) / 4])


def local_matrices(x):
    return x[:, :, None] * x[:, None, :] / 2 + torch.diag_embed(0.1 + x.square() / 4)


def dot(a, b):
    return a @ b.T


def float32_layer(d):
    layer = nn.utils.skip_init(nn.Linear, d, 2, bias=False)
    layer.weight.data = torch.tensor(np.round(8 * loadings(d).T) / 8, dtype=torch.float32)
    return nn.Sequential(layer, nn.Dropout(0.5), nn.Tanh())


def positive(d):
    return lambda x: 0.5 * np.exp(R.tanh_network(weights(d, d) / 2, x, 3))


NUMERIC = {
    "Constant": lambda d: (K.Constant(1.7), sk.ConstantKernel(1.7)),
    "Linear": lambda d: (K.Linear(2.0), lambda a, b: 2 * a @ b.T),
    "Linear per column": lambda d: (K.Linear(scales(d)), lambda a, b: a * scales(d) @ b.T),
    "Linear full": lambda d: (K.Linear(covariance(d)), lambda a, b: a @ covariance(d) @ b.T),
    "Polynomial": lambda d: (K.Polynomial(3, offset=0.25, variance=2), 2 * sk.DotProduct(0.5) ** 3),
    "Polynomial homogeneous": lambda d: (
        K.Polynomial(2, offset=0, weight_variance=covariance(d)),
        lambda a, b: (a @ covariance(d) @ b.T) ** 2,
    ),
    "SquaredExponential": lambda d: (K.SquaredExponential(scales(d), variance=3), 3 * sk.RBF(scales(d))),
    **{
        f"Matern {nu}": lambda d, nu=nu: (K.Matern(scales(d), nu=nu), R.radial(R.matern(nu), scales(d)))
        for nu in (0.3, 0.5, 0.8, 1, 1.5, 2.5, 3.5, 12.2)
    },
    "Matern trained nu": lambda d: (K.Matern(0.6, nu=1.5, train_nu=True), sk.Matern(0.6, nu=1.5)),
    "Matern factor analysis": lambda d: (
        K.Matern(scales(d), loadings=loadings(d)),
        rotated(R.matern(2.5), loadings(d) @ loadings(d).T + np.diag(scales(d) ** -2)),
    ),
    "SquaredExponential metric": lambda d: (
        K.SquaredExponential(metric=covariance(d)),
        rotated(R.gaussian, covariance(d)),
    ),
    "RationalQuadratic": lambda d: (K.RationalQuadratic(0.5, alpha=0.7), sk.RationalQuadratic(0.5, 0.7)),
    "GammaExponential": lambda d: (K.GammaExponential(0.5, gamma=1.3), R.radial(lambda r: np.exp(-(r**1.3)), 0.5)),
    "PiecewisePolynomial": lambda d: (K.PiecewisePolynomial(0.9, q=2), R.radial(R.wendland(d), 0.9)),
    "Bessel": lambda d: (K.Bessel(scales(d) / 4, nu=1.5), R.radial(R.bessel(1.5), scales(d) / 4)),
    "Periodic": lambda d: (
        K.Periodic(1.3, period=scales(d)),
        R.pairwise(lambda p, q: np.exp(-2 * (np.sin(np.pi * (p - q) / scales(d)) ** 2).sum() / 1.3**2)),
    ),
    "Harmonics": lambda d: (
        K.Harmonics(scales(d), count=3, decay=1.0),
        R.pairwise(
            lambda p, q: sum(np.cos(2 * np.pi * j * ((p - q) / scales(d)).sum()) / j for j in (1, 2, 3)) * 6 / 11
        ),
    ),
    "Cosine": lambda d: (K.Cosine(scales(d)), R.pairwise(lambda p, q: np.cos(2 * np.pi * ((p - q) / scales(d)).sum()))),
    **{
        f"Oscillator {quality}": lambda d, quality=quality: (
            K.Oscillator(0.8, quality=quality, columns=0),
            lambda a, b: oscillator(0.8, quality)(a[:, 0], b[:, 0]),
        )
        for quality in (0.2, 3)
    },
    "Manhattan": lambda d: (
        K.Manhattan(scales(d)),
        lambda a, b: np.exp(-cdist(a / scales(d), b / scales(d), "cityblock")),
    ),
    "ColumnWarp": lambda d: (
        K.ColumnWarp(K.Matern(0.5), knots=[[0.1, 0.3, 0.9]] * d, slopes=[[5.0, 1.0]] * d),
        through(sk.Matern(0.5, nu=2.5), lambda x: np.interp(x, [-9, 0.1, 0.3, 0.9, 9], [-9, 0.1, 0.6, 0.9, 9])),
    ),
    "Spherical function": lambda d: (
        K.Warped(K.Spherical(K.Matern(0.7)), lambda x: torch.stack([700 * x[:, 0], 170 * x[:, -1] - 85], 1)),
        through(chordal(R.matern(2.5), 0.7), lambda x: np.c_[700 * x[:, 0], 170 * x[:, -1] - 85]),
    ),
    "Categorical function": lambda d: (
        K.Warped(K.Categorical(shared=0.7, levels=[3, 0, 1], loadings=loadings(3)), lambda x: (5 * x[:, :1]).floor()),
        through(normalized(between_levels([3, 0, 1], loadings(3), 0.7)), lambda x: np.floor(5 * x[:, 0])),
    ),
    "Periodized": lambda d: (K.Periodized(K.Matern(0.5, nu=1.5), 0.7), R.periodized(R.matern(1.5), 0.5, 0.7, 30)),
    "NeuralNetwork": lambda d: (
        K.NeuralNetwork(covariance(d), bias_variance=0.6),
        R.neural_network(linalg.block_diag(0.6, covariance(d))),
    ),
    "ModulatedSquaredExponential": lambda d: (
        K.ModulatedSquaredExponential(scales(d), envelope=1.2),
        R.bump_network(scales(d), 1.2),
    ),
    "Wiener": lambda d: (K.Wiener(variance=2), R.pairwise(lambda p, q: 2 * np.minimum(p, q).prod())),
    "Shift": lambda d: (K.Shift(0.1, variance=2) + 1, R.pairwise(lambda p, q: 3.0 if min(*p, *q) >= 0.1 else 1.0)),
    "BrownianBridge": lambda d: (K.BrownianBridge(), R.pairwise(lambda p, q: (np.minimum(p, q) - p * q).prod())),
    "Gibbs": lambda d: (K.Gibbs(K.PositiveMLP(0.5, hidden=3, weights=weights(d, d) / 2)), R.gibbs(positive(d))),
    "Gibbs shared function": lambda d: (K.Gibbs(lambda x: 0.3 + x[:, 0] ** 2), R.gibbs(lambda p: 0.3 + p[0] ** 2)),
    "PaciorekSchervish": lambda d: (
        K.PaciorekSchervish(K.Matern(nu=1.5), K.PositiveMLP(0.5, hidden=3, weights=weights(d, d) / 2)),
        R.paciorek(R.matern(1.5), lambda p: np.diag(positive(d)(p) ** 2)),
    ),
    "PaciorekSchervish matrix function": lambda d: (
        K.PaciorekSchervish(K.Matern(nu=0.5), local_matrices),
        R.paciorek(R.matern(0.5), lambda p: np.outer(p, p) / 2 + np.diag(0.1 + p**2 / 4)),
    ),
    "Warped": lambda d: (
        K.Warped(K.Matern([0.3, 0.5]), K.MLP(2, hidden=3, weights=[*weights(d, 2), *loadings(d).flat])),
        through(
            sk.Matern([0.3, 0.5], nu=2.5), lambda x: R.tanh_network(weights(d, 2), x, 3) + x @ loadings(d) / d**0.5
        ),
    ),
    "Warped float32 function": lambda d: (
        K.Warped(K.SquaredExponential(0.5), float32_layer(d)),
        through(sk.RBF(0.5), lambda x: np.tanh(x @ np.round(8 * loadings(d)) / 8)),
    ),
    "Rescaled": lambda d: (
        K.Rescaled(K.Matern(0.5), K.PositiveMLP(outputs=1, hidden=3, weights=weights(d, 1))),
        lambda a, b: (
            sk.Matern(0.5, nu=2.5)(a, b) * through(dot, lambda x: np.exp(R.tanh_network(weights(d, 1), x, 3)))(a, b)
        ),
    ),
    "Normalized": lambda d: (K.Normalized(K.Polynomial(3)), normalized(sk.DotProduct(1.0) ** 3)),
    "Convolved closed form": lambda d: (
        K.Convolved(2 * K.SquaredExponential(metric=covariance(d)) + K.Linear(1.0), scales(d) / 2),
        lambda a, b: 2 * blurred_gaussian(covariance(d), scales(d) / 2)(a, b) + a @ b.T,
    ),
    "Convolved quadrature": lambda d: (
        K.Convolved(K.Matern(0.5, nu=1.5, columns=list(range(min(d, 2)))), 0.13, nodes=2),
        through(R.blurred(sk.Matern(0.5), 0.13 * corners(min(d, 2))[0], corners(min(d, 2))[1]), lambda x: x[:, :2]),
    ),
    "Additive": lambda d: (
        K.Additive(K.PiecewisePolynomial(scales(d)), variance=2),
        R.anova([R.radial(R.wendland(1), scale) for scale in scales(d)], [2]),
    ),
    "ANOVA": lambda d: (
        K.ANOVA(K.Matern(scales(d)), 3, variance=[1, 0.5, 0.2]),
        R.anova([sk.Matern(scale, nu=2.5) for scale in scales(d)], [1, 0.5, 0.2]),
    ),
    "ANOVA list": lambda d: (
        K.ANOVA([K.Linear(2) if column % 2 else K.SquaredExponential(0.3) for column in range(d)]),
        R.anova([2 * sk.DotProduct(0) if column % 2 else sk.RBF(0.3) for column in range(d)], [1, 1]),
    ),
    "Sum": lambda d: (
        K.Matern(0.5, columns=0) + K.Linear(1, columns=-1),
        lambda a, b: sk.Matern(0.5, nu=2.5)(a[:, :1], b[:, :1]) + a[:, -1:] @ b[:, -1:].T,
    ),
    "Product": lambda d: (
        K.Matern(0.5, columns=0) * K.SquaredExponential(0.3, columns=-1),
        lambda a, b: sk.Matern(0.5, nu=2.5)(a[:, :1], b[:, :1]) * sk.RBF(0.3)(a[:, -1:], b[:, -1:]),
    ),
    "Power": lambda d: ((K.Matern(0.5, nu=1.5) + 0.5) ** 2, (sk.Matern(0.5) + 0.5) ** 2),
    "Fisher function": lambda d: (
        K.Fisher(Gaussian([0.25] * d, 2.0), information=covariance(d)),
        lambda a, b: (a - 0.25) @ np.linalg.solve(covariance(d), (b - 0.25).T) / 16,
    ),
    "TOP function": lambda d: (
        K.TOP(Gaussian([0.25] * d, 1.0), Gaussian([1.0] * d, 2.0), log_odds=0.3),
        through(dot, top_features),
    ),
}

_generator = np.random.default_rng(0)
STRINGS = ["", "a", "aaaaaaa", "ab é𝄞"] + ["".join(_generator.choice(list("abc "), 2 + row % 11)) for row in range(56)]
_TREES = [R.random_tree(_generator, 2) for _ in range(90)]
TREES = list(map(R.bracketed, _TREES))


def tfidf():
    vectorizer = TfidfVectorizer(norm=None, lowercase=False, token_pattern=r"\S+").fit(STRINGS)
    return through(dot, lambda strings: vectorizer.transform(strings).toarray())


def markov_features(examples, order, whiten):
    scores, blocks = R.markov_scores(examples, order)
    root = linalg.block_diag(*blocks)
    values, vectors = np.linalg.eigh(root)
    root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) if whiten else np.eye(len(root))
    return lambda strings: np.array([scores(string)[0] for string in strings]) @ root


def markov_tangents(strings):
    (positive, _), (negative, _) = R.markov_scores(STRINGS[:20], 1), R.markov_scores(STRINGS[20:], 1)
    return np.array([[positive(s)[1] - negative(s)[1], *positive(s)[0], *-negative(s)[0]] for s in strings])


TEXT = {
    "BagOfCharacters": lambda: (K.BagOfCharacters(), R.counted(Counter)),
    "BagOfWords": lambda: (K.BagOfWords(), R.counted(lambda string: Counter(string.split()))),
    "BagOfWords tfidf": lambda: (K.BagOfWords(tfidf=True), tfidf()),
    "Spectrum": lambda: (K.Spectrum(3), R.counted(lambda string: Counter(R.grams(string, 3)))),
    "Substring": lambda: (K.Substring(0.7), R.all_substrings(0.7)),
    "Substring short": lambda: (K.Substring(0.9, max_length=3), R.all_substrings(0.9, 3)),
    "Mismatch": lambda: (K.Mismatch(3), R.mismatch(3, 1, "abc é𝄞")),
    "Mismatch twice": lambda: (K.Mismatch(3, mismatches=2, alphabet="abcd é𝄞"), R.mismatch(3, 2, "abcd é𝄞")),
    "Subsequence": lambda: (K.Subsequence(3, decay=0.8), R.subsequences(3, 0.8)),
    "Subtree": lambda: (K.Subtree(0.6), R.fragments(_TREES, 0.6)),
    "Fisher Markov": lambda: (K.Fisher(K.MarkovChain(1)), through(dot, markov_features(STRINGS, 1, True))),
    "TOP Markov": lambda: (
        K.TOP(K.MarkovChain(examples=STRINGS[:20]), K.MarkovChain(examples=STRINGS[20:]), variance=1e-3),
        lambda a, b: 1e-3 * through(dot, markov_tangents)(a, b),
    ),
    "Warped scores": lambda: (
        K.Warped(K.SquaredExponential(9.0), K.Fisher(K.MarkovChain(1))),
        through(sk.RBF(9.0), markov_features(STRINGS, 1, True)),
    ),
    "Normalized strings": lambda: (
        K.Normalized(K.Substring(0.7)) + 0.5,
        lambda a, b: normalized(R.all_substrings(0.7))(a, b) + 0.5,
    ),
}


def case(name, dimensions=2, rows=60):
    """The kernel, its formula and rows for it. A name that ends in "function" holds code, which no spec can."""
    if name in NUMERIC:
        return *NUMERIC[name](dimensions), np.random.default_rng(dimensions).random((rows, dimensions))
    (kernel, formula), x = TEXT[name](), TREES if name == "Subtree" else STRINGS
    kernel.adapt(x)
    return kernel, formula, x
