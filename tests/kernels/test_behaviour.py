"""What users rely on beyond formulas: columns, fixed values, starts, offsets, smoothness and clear refusals."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.gaussian_process import kernels as sk
from torch import nn

import torchgp as tg
from tests.kernels import references as R
from tests.kernels.catalogue import NUMERIC, STRINGS, Gaussian, case
from tests.kernels.test_conformance import assert_close, dense
from torchgp import kernels as K
from torchgp.kernels.starting import amplitudes
from torchgp.parameters import hyperparameters_of

pytestmark = pytest.mark.filterwarnings("ignore:The fit explains the targets no better")  # Fits here stop early.

X = np.random.default_rng(0).random((40, 3))
Y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.1 * np.random.default_rng(1).normal(size=40)


def trained(kernel, x=X, y=Y, steps=4):
    """The names of the hyperparameters that Adam moves."""
    tg.GP(kernel).fit(x, y, training=tg.Training(steps=steps, rescale=False))
    return {name for name, parameter in hyperparameters_of(kernel).items() if parameter.raw.any()}


def test_products_are_exact_as_kernels_and_as_operators():
    x, first, second = np.random.default_rng(0).random((900, 3)), K.SquaredExponential(0.1), K.SquaredExponential(0.2)
    expected = sk.RBF(0.1)(x) * sk.RBF(0.2)(x)
    for operator in ((first * second)(x), first(x) * second(x)):
        assert_close(operator.to_dense().detach(), expected, 1e-12)
        assert_close((operator @ torch.tensor(x)).detach(), expected @ x, 1e-12)


@pytest.mark.parametrize("name", [name for name in NUMERIC if case(name)[0].stationary])
def test_a_large_offset_changes_nothing(name):
    kernel, _, x = case(name, 5, 12)
    x = np.round(x * 1024) / 1024  # So that adding the offset is exact.
    assert_close(dense(kernel, x + 1.7e9), dense(kernel, x), 1e-11)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.2])
def test_two_clusters_far_apart_keep_their_digits(nu):
    x = np.concatenate([np.arange(100.0), 100_000 + np.arange(100.0)])[:, None] * np.ones(5)
    assert_close(dense(K.Matern(3.0, nu=nu), x), R.matern(nu)(5**0.5 * abs(x[:, :1] - x[:, 0]) / 3), 1e-10)


def test_columns_by_position_and_by_name():
    frame, expected = pd.DataFrame(X, columns=["a", "b", "c"]), sk.RBF([0.5, 2])(X[:, [2, 0]])
    for columns in ([2, 0], [-1, 0], ["c", "a"]):
        assert_close(dense(K.SquaredExponential([0.5, 2], columns=columns), frame), expected, 1e-14)
    parts = K.Additive([K.Linear(1, columns="a"), K.Linear(2, columns="c")], columns=["c", "a"])
    assert_close(dense(parts, frame), X * [1, 0, 2] @ X.T, 1e-14)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (K.Matern(0.5, fixed=["lengthscale"]), {"variance"}),
        (K.Matern(nu=0.8, train_nu=True), {"variance", "lengthscale", "nu"}),
        (K.Matern(nu=0.8, train_nu=True, fixed=["nu"]), {"variance", "lengthscale"}),
        (K.Matern(rank=1), {"variance", "lengthscale", "loadings"}),
        (K.Matern(metric=np.eye(3)), {"variance", "metric"}),
        (K.Matern(1.0) * K.Cosine(1.0, fixed="period"), {"kernels.0.variance", "kernels.0.lengthscale"}),
        (K.Matern() * K.Linear(), {"kernels.0.lengthscale", "kernels.1.variance"}),
        (K.Polynomial(offset=0), {"variance", "weight_variance"}),
        (K.Normalized(K.Polynomial()), {"variance", "kernel.offset", "kernel.weight_variance"}),
        (K.Gibbs(), {"variance", "lengthscale.weights", "lengthscale.level"}),
        (K.PaciorekSchervish(K.Matern()), {"kernel.variance", "lengthscale.weights", "lengthscale.level"}),
        (K.Warped(K.Matern()), {"kernel.variance", "kernel.lengthscale", "warp.weights"}),
        (K.Rescaled(K.Matern()), {"kernel.variance", "kernel.lengthscale", "scale.weights"}),
        (K.Convolved(K.SquaredExponential()), {"kernel.variance", "kernel.lengthscale", "width"}),
        (K.ANOVA(K.Matern()), {"variance", "kernel.lengthscale"}),
    ],
    ids=lambda value: repr(value) if isinstance(value, K.Kernel) else "",
)
def test_what_trains(kernel, expected):
    assert trained(kernel, steps=6) == expected  # A start may be so near the optimum that only Newton improves it.


def test_a_string_kernel_trains_its_decay_and_predicts_from_lists_of_str():
    y = np.array([string.count("ab") - 0.5 * string.count("c") for string in STRINGS])
    assert trained(K.Subsequence(2), STRINGS, y) == {"variance", "decay"}
    posterior = tg.GP(K.Substring(max_length=2), mean=0.0, noise_variance=1e-8).condition(STRINGS, y)
    assert_close(posterior.mean(["abababababababababc", "c"]), np.array([8.5, -0.5]), 1e-6)


def test_a_deep_kernel_trains_a_float32_module_in_place():
    layer = nn.utils.skip_init(nn.Linear, 3, 3, bias=False)
    layer.weight.data = torch.eye(3)
    trained(K.Warped(K.Matern(), nn.Sequential(layer, nn.Tanh())))
    assert layer.weight.dtype == torch.float32
    assert (layer.weight != torch.eye(3)).all()


@pytest.mark.parametrize("name", NUMERIC)
def test_amplitudes_scale_the_kernel(name):
    kernel, _, x = case(name, rows=5)
    before = dense(kernel, x)
    for parameter, power in amplitudes(kernel):
        parameter.restart(parameter.value.detach() * 3**power)
    assert_close(dense(kernel, x), 3 * before, 1e-12)


@pytest.mark.parametrize(
    "make",
    [
        K.Linear,
        K.Polynomial,
        K.NeuralNetwork,
        K.ModulatedSquaredExponential,
        K.Gibbs,
        K.Wiener,
        K.Bessel,
        lambda: K.Matern(rank=2),
        lambda: K.Warped(K.Matern(), K.MLP(2)),
        lambda: K.Rescaled(K.GammaExponential()),
        lambda: K.ANOVA(K.Matern()),
        lambda: K.Convolved(K.SquaredExponential()) * K.Cosine(),
    ],
    ids=lambda make: repr(make()),
)
def test_a_fit_does_not_depend_on_units(make):
    units, options = np.array([1e6, 1e-6, 1]), tg.Training(steps=3)
    plain = tg.GP(make()).fit(X[5:], Y[5:], training=options).mean(X[:5])
    converted = tg.GP(make()).fit(X[5:] * units, 1e4 * Y[5:] + 1e7, training=options).mean(X[:5] * units)
    assert_close((converted - 1e7) / 1e4, plain.numpy(), 1e-5)


def test_idf_weights_come_from_the_training_strings_alone():
    kernel = K.BagOfWords(tfidf=True)
    posterior = tg.GP(kernel, mean=0.0, noise_variance=1.0).condition(["a b", "a", "type"], [1.0, 2.0, 3.0])
    assert posterior.predict(["new"]).variance.item() == pytest.approx((1 + math.log(4)) ** 2)
    assert posterior.mean(["a b"]).item() == pytest.approx(posterior.mean(["a b", "b", "b b"])[0].item())
    assert not kernel.vocabulary


def test_strings_that_share_nothing_or_are_too_short():
    for kernel in (K.Spectrum(4), K.Subsequence(4), K.Mismatch(4), K.Substring(), K.BagOfWords()):
        assert dense(kernel, ["", ""]).tolist() == [[0, 0], [0, 0]]
        assert dense(kernel, [""], []).shape == (1, 0)
    assert dense(K.Subsequence(2, decay=0.5), ["cat"], ["car", "dog"]).tolist() == [[0.5**4, 0]]


def test_repr_reads_like_the_code_that_builds_it():
    kernel = (K.Matern([1, 2], nu=0.8) + 2) * K.Periodic(period=1, fixed=["period"]) ** 2
    expected = "(Matern(lengthscale=[1, 2], nu=0.8) + Constant(variance=2)) * Periodic(period=1, fixed=['period']) ** 2"
    assert repr(kernel) == expected
    assert repr(K.Gibbs(0.5)) == "Gibbs(lengthscale=PositiveMLP(level=0.5, outputs=1, hidden=[8]))"


class Own(K.Kernel):
    def __init__(self, formula, **options):
        super().__init__(**options)
        self.formula = formula

    def evaluate(self, x1, x2):
        return self.formula(x1[:, None], x2[None])


def distance(a, b):
    return (a - b).abs().sum(-1)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        *((K.Matern(nu=nu), order) for nu, order in [(0.5, 0), (1, 0), (1.01, 1), (1.5, 1), (2, 1), (2.5, 2)]),
        (K.GammaExponential(gamma=1.99), 0),
        (K.GammaExponential(gamma=2), math.inf),
        (K.SquaredExponential() * K.Periodic() + K.Linear(), math.inf),
        (K.SquaredExponential() + K.Warped(K.Matern(nu=1.5)), 1),
        (K.Additive([K.Wiener(), K.Linear()]), 0),
        (K.PaciorekSchervish(K.Matern()), 2),
        (K.Substring(), 0),
        (Own(lambda a, b: (-distance(a, b)).exp()), 0),
        (Own(lambda a, b: (-(distance(a, b) ** 1.9)).exp()), 0),
        (Own(lambda a, b: (1 + distance(a, b) / 50) * (-distance(a, b) / 50).exp()), 1),
        (Own(lambda a, b: (-1e4 * (a - b).square().sum(-1)).exp()), 3),
    ],
)
def test_differentiability(kernel, expected):
    assert kernel.differentiability() == expected


class FalselyStationary(Own):
    stationary = True


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (Own(lambda a, b: (1 + (a * b).sum(-1)).tanh()), "not positive semidefinite"),
        (Own(lambda a, b: (1 - distance(a, b)).clamp(min=0)), r"kernel:\n- With 2 column.*not positive semidefinite"),
        (Own(lambda a, b: (a * b.exp()).sum(-1)), "the transpose differs"),
        (Own(lambda a, b: (-(a - b).square().sum(-1).sqrt()).exp()), "x is not finite where rows coincide"),
        (Own(lambda a, b: (a.detach() * b).sum(-1)), "x does not match finite differences"),
        (Own(lambda a, b: ((a - a.mean()) * (b - b.mean())).sum(-1)), "a block computed alone differs"),
        (Own(lambda a, b: 1 / distance(a, b)), "not finite"),
        (FalselyStationary(lambda a, b: (a * b).sum(-1)), "claims to be stationary"),
    ],
)
def test_check_kernel_finds_faults(kernel, fault):
    with pytest.raises(tg.InputError, match=fault):
        tg.check_kernel(kernel)


def test_check_kernel_passes_valid_kernels_in_the_dimensions_that_they_accept():
    for kernel in (
        Own(lambda a, b: (-distance(a, b)).exp()),
        K.Bessel(nu=0),
        K.GammaExponential(gamma=2),
        K.Spectrum(),
    ):
        assert tg.check_kernel(kernel) is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: K.Bessel(nu=0)(X), "valid in at most 2 dimension"),
        (lambda: K.Bessel(nu=-1), "from -0.5 to 50"),
        (lambda: K.Matern(nu=0), "nu must be finite and positive"),
        (lambda: K.GammaExponential(gamma=2.1), r"must lie in \[0, 2\]"),
        (lambda: K.Matern([1, 2])(X), "2 values of lengthscale, but sees 3"),
        (lambda: K.Matern(fixed=["lenghtscale"]), "Did you mean 'lengthscale'"),
        (lambda: K.Matern(columns=[3])(X), "uses column 3"),
        (lambda: K.Matern(1.0, metric=np.eye(2)), "give no lengthscale"),
        (lambda: K.Matern(metric=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: K.Matern(metric=np.eye(2))(X), "its metric has 2 rows"),
        (lambda: K.Matern(loadings=[1, 2, 3]), "loadings must be a matrix"),
        (lambda: K.Polynomial(1.5), "degree must be a whole number"),
        (lambda: K.Matern() ** 0.5, "exponent must be a whole number"),
        (lambda: K.Matern() + K.Spectrum(), "cannot be combined"),
        (lambda: K.Wiener()([-1.0]), "valid for inputs from 0 to inf"),
        (lambda: K.BrownianBridge()([1.5]), "valid for inputs from 0 to 1"),
        (lambda: K.Convolved(K.Wiener(), nodes=2)([0.5]), "valid for inputs from 0"),
        (lambda: K.Convolved(K.Matern(), nodes=30)(X), "evaluations"),
        (lambda: K.Periodized(K.Linear()), "takes a stationary kernel"),
        (lambda: K.Periodized(K.Cosine(0.7))(X), "have no sum"),
        (lambda: K.Periodized(K.RationalQuadratic(alpha=0.5))(X), "have no sum"),
        (lambda: K.PaciorekSchervish(K.Bessel()), "valid in every dimension"),
        (lambda: K.Gibbs(lambda x: x - 0.5)(X), "must be positive"),
        (lambda: K.Gibbs(lambda x: x[:, :2])(X), r"returned shape \(2,\)"),
        (lambda: K.Warped(K.Matern(), torch.log)(-X), "not finite at x"),
        (lambda: K.Warped(K.Matern(), nn.utils.skip_init(nn.Linear, 2, 2))(X), "fails on rows of 3 column"),
        (lambda: K.Rescaled(K.Matern(), torch.exp)(X), "one number a row"),
        (lambda: K.Additive([K.Matern(), K.Linear()])(X), "2 kernel.* 3 column"),
        (lambda: K.Substring(1.5), r"must lie in \[0, 1\]"),
        (lambda: K.Spectrum()([1.0, 2.0]), "takes str inputs"),
        (lambda: K.Mismatch()(["abc"], ["abd"]), "'d' are not in Mismatch's alphabet"),
        (lambda: K.Subtree()(["(A b)", "(A (b c)"]), "Row 1 of x is not one tree"),
        (lambda: K.TOP(K.MarkovChain(), K.MarkovChain())(["ab"]), "Give it examples"),
        (lambda: K.Fisher(Gaussian([0.0] * 3, 1), information=[1, 2])(X).to_dense(), "has 3 parameters"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(tg.InputError, match=message):
        make()


def test_too_few_rows_for_the_fisher_information_warn():
    with pytest.warns(tg.TorchGPWarning, match="cannot determine the Fisher information"):
        K.Fisher(Gaussian([0.0] * 3, 1)).adapt(X[:3])
