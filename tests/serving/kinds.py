"""A small posterior of every kind. An entry makes one from rows of three columns, and targets above 0."""

import functools

import numpy as np
import pandas as pd
import torch

import torchgp as tg
from torchgp import kernels as K, likelihoods, means, noise, transforms
from torchgp.approximations import Inducing
from torchgp.data.encoding import FeatureSet, TableEncoder
from torchgp.posterior.calibration import Calibration, Situation
from torchgp.posterior.mixture import Mixture

_generator = np.random.default_rng(0)
X = _generator.uniform(size=(40, 3))
Y = np.exp(np.sin(4 * X[:, 0]) + X[:, 1] + 0.1 * _generator.normal(size=40))
NEW = np.concatenate([X[:2], _generator.uniform(-0.5, 1.5, size=(5, 3))])
BETWEEN = [[1.0, 0.6], [0.6, 2.0]]


def matern(**options):
    return K.Matern([0.5, 0.8, 2.0], **options)


def plain(kernel=None, solving=None, targets=lambda y: y, rows=lambda x: x, **options):
    def make(x, y):
        gp = tg.GP(kernel or matern(), **{"noise_variance": 0.05} | options)
        return gp.condition(rows(x), targets(y), **solving or {})

    return make


def two(y):
    return np.c_[y, 100 * np.log(y)]


def two_with_gaps(y):
    """Which are missing depends on the target alone, so that any part of the rows has the same gaps."""
    return np.c_[y, np.where(y > 5, np.nan, np.log(y))]


def varying():
    knots = np.tile([0.0, 0.5, 1.0], (3, 1))
    return noise.Varying(
        hidden=2, knots=knots, rises=np.cos(np.arange(6.0)).reshape(3, 2), weights=np.sin(np.arange(10.0))
    )


def rich():
    """As `auto` builds them."""
    scale = K.PositiveMLP(outputs=1, hidden=2, weights=np.cos(np.arange(10.0)) / 3)
    inner = K.Rescaled(matern() + K.Manhattan(2.0, variance=0.2), scale)
    return K.ColumnWarp(inner, knots=np.tile([0.0, 0.4, 1.0], (3, 1)), slopes=[[1.0, 2.0]] * 3)


def mixture(x, y):
    members = [
        plain()(x, y),
        plain(rich(), transform=transforms.BoxCox(0.3, straight_above=6.0), noise=varying())(x, y),
    ]
    return Mixture(members, [0.6, 0.4], Calibration((1.2,), (Situation("far", (0, 1), (1.0, 2.0), 0.1, 0.4, (2.0,)),)))


LEARNING = {
    "plain": plain(),
    "rough": plain(K.Matern(0.7, nu=0.5) + K.Manhattan(1.0) * K.Periodic(columns=[0])),
    "no fused form": plain(K.Matern(0.7, nu=1.3) + K.NeuralNetwork()),
    "fixed mean": plain(mean=lambda x: x[:, 0].sinh()),
    "vague basis": plain(mean=means.Polynomial(1, origin=[0.5] * 3)),
    "informative basis": plain(mean=means.Polynomial(1, origin=[0.5] * 3, mean=0.3, covariance=2.0)),
    "dominant features": plain(matern() + K.Linear(1e8)),
    "weight space": plain(K.Linear(columns=[0]) + K.Constant(), {"solver": "low-rank"}),
    "state space": plain(K.Matern(0.3, columns=[0]), {"solver": "state-space"}),
    "log": plain(transform=transforms.Log()),
    "straightened log": plain(transform=transforms.Log(straight_above=5.0)),
    "sinh-arcsinh": plain(
        transform=transforms.SinhArcsinh(0.3, 0.8, centre=2.0, straight_below=0.0, straight_above=7.0)
    ),
    "varying noise": plain(noise=varying()),
    "shared outputs": plain(targets=two, output_scale=[1.0, 30.0]),
    "outputs with gaps": plain(targets=two_with_gaps),
    "correlated outputs": plain(targets=two, output_covariance=BETWEEN, noise_variance=[0.05, 0.1]),
    "correlated noise": plain(targets=two_with_gaps, output_covariance=BETWEEN, noise_correlation=[[1, 0.5], [0.5, 1]]),
    "correlated trends": plain(targets=two, output_covariance=BETWEEN, mean=means.Polynomial(1, origin=[0.5] * 3)),
    "fidelities": plain(matern() + matern(variance=0.1), targets=two_with_gaps, fidelity_factors=[0.3]),
    "mixture": mixture,
}
TARGETS = {"shared outputs": two, "correlated outputs": two, "correlated trends": two}
TARGETS |= {"outputs with gaps": two_with_gaps, "correlated noise": two_with_gaps, "fidelities": two_with_gaps}

FIXED = {
    "replicates": plain(rows=lambda x: x.round()),
    "conjugate gradients": plain(solving={"solver": tg.solvers.CG(tolerance=1e-12)}),
    "inducing": plain(solving={"approximation": Inducing(10)}),
    "subset of regressors": plain(solving={"approximation": Inducing(10, method="subset_of_regressors")}),
    "student": plain(noise=noise.StudentT()),
    "censored": plain(solving={"censored": (Y > 5).astype(int)}),
    "poisson": plain(None, {"exposure": 1 + X[:, 2]}, np.round, likelihood=likelihoods.Poisson(), noise_variance=None),
    "negative binomial": plain(targets=np.round, likelihood=likelihoods.NegativeBinomial(3.0), noise_variance=None),
    "binomial": plain(targets=lambda y: 1.0 * (y > 3), likelihood=likelihoods.Binomial(), noise_variance=None),
    "gradients": plain(solving={"gradients": np.where(X > 0.7, X, np.nan)}, gradient_noise_variance=0.1),
    "transformed known noise": plain(solving={"known_noise_variance": 0.1 * X[:, 0]}, transform=transforms.Log()),
    "weighted": plain(solving={"sample_weight": np.arange(40) % 3}),
    "one output": lambda x, y: LEARNING["correlated outputs"](x, y).output(1),
}
KINDS = LEARNING | FIXED


@functools.cache
def posterior_of(kind):
    return KINDS[kind](X, Y)


def table(rows, seed):
    """Numbers with gaps, dates, a few labels, many labels that are numbers, and words."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "size": np.where(generator.random(rows) < 0.1, np.nan, generator.random(rows)),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(generator.integers(0, 60, rows), "D"),
            "colour": generator.choice(["red", "green", "blue"], rows),
            "shop": pd.Categorical(100 + np.arange(rows) % 50),
            "age": generator.random(rows),
        }
    )
    return frame, np.sin(3 * frame["age"].to_numpy()) + (frame["colour"] == "red").to_numpy()


def on_table(frame, y):
    """With the encoding of `auto`."""
    encoder = TableEncoder.fit(frame, FeatureSet.TABLE).with_added_variance([0.1] * frame.shape[1], 2.0)
    code = encoder.features.index("shop")
    others = [place for place in range(len(encoder.features)) if place != code]
    lengthscales = 3 * encoder.transform(frame).x[:, others].std(0)
    kernel = K.Matern(lengthscales, columns=others) * K.Categorical(rank=0, columns=code)
    return tg.GP(kernel, noise_variance=0.05, encoding=encoder).condition(frame, y)


def strange_table():
    frame, _ = table(6, seed=1)
    frame["shop"] = pd.Categorical([100, 101, 149, 7, 8, 100])
    frame.loc[0, "colour"] = "pink"
    frame.loc[1, "size"] = np.nan
    frame.loc[2, "age"] = np.nan
    frame.loc[3, "age"] = 9.0
    return frame


def slopes(posterior, x):
    """Of the mean, by autograd: rows x columns, and then any outputs."""
    x = torch.tensor(x, requires_grad=True)
    mean = posterior.mean(x)
    columns = [torch.autograd.grad(column.sum(), x, retain_graph=True)[0] for column in mean.reshape(len(x), -1).T]
    return torch.stack(columns, -1).reshape(*x.shape, *mean.shape[1:]).numpy()


def agree(actual, expected, tolerance):
    """To this share of the largest value of each output."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    np.testing.assert_array_less(np.abs(actual - expected), tolerance * np.abs(expected).max(0) + 1e-14 + 0 * expected)
