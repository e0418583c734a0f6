"""`summary`: Wald intervals, against the curvature of a dense NumPy likelihood."""

import itertools

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from tests.reference import Dense, close, matern, surface
from torchgp.gaussian.settings import SolveSettings

X, Y, _ = surface(90, noise=0.1)
QUICK = tg.Training(search=False)


def wald(log_likelihood, values, centring=lambda values: 0.0):
    """The ends of the intervals, from second differences in the logarithms, about a Newton step on `centring`."""
    steps = 1e-3 * np.eye(len(values))
    hessian = np.zeros_like(steps)
    for i, j, a, b in itertools.product(range(len(values)), range(len(values)), (1, -1), (1, -1)):
        hessian[i, j] += a * b * log_likelihood(values * np.exp(a * steps[i] + b * steps[j])) / 4e-6
    reach = np.exp(1.96 * np.sqrt(np.diag(np.linalg.inv(-hessian))))
    score = np.array([centring(values * np.exp(step)) - centring(values * np.exp(-step)) for step in steps]) / 2e-3
    middle = values * np.exp(np.linalg.solve(-hessian, score))
    return np.c_[middle / reach, middle * reach]


def centring(covariance, y):
    """The restricted log likelihood of a constant mean (book, 2.45), less the plain one about y's average."""
    weights = np.linalg.solve(covariance, np.ones(len(y)))
    return 0.5 * (weights @ (y - y.mean())) ** 2 / weights.sum() - 0.5 * np.log(weights.sum())


@pytest.fixture(scope="module")
def fitted():
    return tg.GP().fit(pd.DataFrame(X, columns=["a", "b"]), Y, training=QUICK)


def test_intervals_are_those_of_the_dense_likelihood(fitted):
    names = ["kernel.lengthscale[a]", "kernel.lengthscale[b]", "kernel.variance", "noise_variance"]
    summary = fitted.summary()
    assert sorted(summary.index.drop("kernel.nu")) == names
    summary = summary.loc[names]
    expected = wald(
        lambda v: Dense(matern(2.5, v[:2], v[2]), X, Y, v[3]).likelihood,
        summary.value.to_numpy(),
        lambda v: centring(matern(2.5, v[:2], v[2])(X, X) + v[3] * np.eye(len(X)), Y),
    )
    close(summary[["lower", "upper"]], expected, 5e-3)


def test_a_loaded_model_has_the_same_table(fitted, tmp_path):
    fitted.save(tmp_path / "model.tgp")
    pd.testing.assert_frame_equal(tg.load(tmp_path / "model.tgp").summary(), fitted.summary())


def test_vecchias_curvature_is_near_the_exact_one(fitted, monkeypatch):
    exact = fitted.summary().drop("kernel.nu")
    monkeypatch.setattr(SolveSettings, "steps_are_small", lambda *_: False)
    approximate = fitted.summary().drop("kernel.nu")
    close(np.log(approximate.upper / approximate.lower), np.log(exact.upper / exact.lower), 0.15)
    assert not approximate.equals(exact)


def test_shared_outputs_list_their_scales():
    y = np.c_[Y, 30 * (np.sin(5 * X[:, 1]) + np.resize([0.1, -0.1], 90))]
    posterior = tg.GP(tg.kernels.Matern(1.0)).fit(X, y, training=QUICK, outputs="shared")
    summary = posterior.summary().loc[["kernel.lengthscale", "kernel.variance", "noise_variance", "output_scale[y2]"]]

    def log_likelihood(v):
        parts = zip(y.T, (1, v[3] ** 2), strict=True)
        return sum(Dense(matern(2.5, v[0], v[1] * size), X, own, v[2] * size).likelihood for own, size in parts)

    def centrings(v):
        covariance = matern(2.5, v[0], v[1])(X, X) + v[2] * np.eye(len(X))
        return centring(covariance, y[:, 0]) + centring(covariance * v[3] ** 2, y[:, 1])

    close(summary[["lower", "upper"]], wald(log_likelihood, summary.value.to_numpy(), centrings), 5e-3)
    with pytest.raises(tg.InputError, match="all the outputs"):
        posterior.output(1).summary()


def test_independent_outputs_each_have_their_rows(fitted):
    summary = tg.GP().fit(X, np.c_[Y, Y], training=QUICK, outputs="independent").summary()
    close(summary.loc["y2: noise_variance"], fitted.summary().loc["noise_variance"], 1e-6)


def test_what_did_not_train_has_no_spread():
    summary = tg.GP(noise_variance=0.01, fixed=["noise_variance"]).fit(X, Y, training=QUICK).summary()
    assert summary.loc["noise_variance"].tolist() == [0.01, 0.01, 0.01]
    assert tg.GP(noise_variance=0.01).condition(X, Y).summary().drop("kernel.nu").upper.isna().all()


def test_a_column_that_does_not_matter_is_left_open():
    x = np.c_[X, np.random.default_rng(5).random(90)]
    summary = tg.GP().fit(x, Y, training=QUICK).summary()
    assert summary.upper["kernel.lengthscale[column3]"] > 100
    assert summary.upper["kernel.lengthscale[column1]"] < 3


@pytest.mark.parametrize(
    ("options", "y"),
    [
        ({"noise": tg.noise.StudentT()}, Y),
        ({"noise": tg.noise.Varying()}, Y),
        ({"transform": tg.transforms.BoxCox()}, Y + 2),
        ({"mean": tg.means.Polynomial(1)}, Y),
        ({"output_covariance": True}, np.c_[Y, Y + np.resize([0.1, -0.1], 90)]),
    ],
    ids=["heavy tails", "heteroscedastic", "transform", "trend", "correlated"],
)
def test_every_kind_of_model_brackets_its_noise(options, y):
    summary = tg.GP(tg.kernels.Matern(1.0), **options).fit(X, y, training=tg.Training(steps=60, search=False)).summary()
    noise = summary[summary.index.str.startswith("noise_variance")]
    assert len(noise)
    assert ((noise.value / 5 < noise.lower) & (noise.lower < noise.value / 1.1)).all()
    assert ((noise.value * 1.1 < noise.upper) & (noise.upper < noise.value * 5)).all()


def test_tied_lengthscales_are_bounded_by_their_prior():
    random = np.random.default_rng(4)
    x = random.random((100, 12))
    lengthscales = 2 * np.exp(random.normal(size=12))
    distances = np.sqrt(5) * np.linalg.norm((x[:, None] - x) / lengthscales, axis=-1)
    covariance = (1 + distances + distances**2 / 3) * np.exp(-distances) + 0.04 * np.eye(100)
    y = np.linalg.cholesky(covariance) @ random.normal(size=100)
    posterior = tg.GP().fit(x, y)
    assert posterior.history.tying is not None
    summary = posterior.summary()
    assert np.isfinite(summary["upper"]).all()
    assert summary.loc["noise_variance", "lower"] < 0.04 < summary.loc["noise_variance", "upper"] < y.var()
