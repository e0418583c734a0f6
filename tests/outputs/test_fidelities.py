"""Fidelities: the autoregressive model against one dense matrix, and what a fit to few costly runs gives."""

import numpy as np
import pandas as pd
import pytest

import torchgp as tg
from tests.outputs.test_coregionalized import EXACT_CG, NOISE, Reference, assert_agrees, problem
from tests.reference import close, matern, se
from torchgp import kernels as K
from torchgp.io.spec import from_spec

pytestmark = pytest.mark.filterwarnings("ignore:.*left out for a NaN target")

# f₁ = 2 f₀ + δ₁ and f₂ = −0.5 f₁ + δ₂.
LOADINGS = [1, 2, -1], [0, 1, -0.5], [0, 0, 1]
FORMULAS = matern(2.5, 0.4, 1.3), se(0.5, 0.3), matern(1.5, 0.2, 0.1)
TERMS = [(formula, np.outer(loadings, loadings)) for formula, loadings in zip(FORMULAS, LOADINGS, strict=True)]


def given(**options):
    kernel = K.Matern(0.4, variance=1.3) + K.SquaredExponential(0.5, variance=0.3) + K.Matern(0.2, nu=1.5, variance=0.1)
    return tg.GP(**{"kernel": kernel, "fidelity_factors": [2, -0.5], "noise_variance": NOISE} | options)


def runs(seed, costly=6, nested=False):
    """The first 50 rows are the design, and the others are for testing."""
    random = np.random.default_rng(seed)
    x = random.random((250, 2))
    cheap = np.cos(5 * x[:, 0]) * np.exp(x[:, 1])
    y = np.c_[cheap, 40 - 3 * cheap + np.sin(4 * x[:, 0] - 3 * x[:, 1])] + 0.01 * random.normal(size=(250, 2))
    y[costly:50, 1] = np.nan
    if not nested:
        y[:costly, 0] = np.nan
    return x[:50], y[:50], x[50:], y[50:, 1]


@pytest.mark.parametrize("solver", ["cholesky", EXACT_CG], ids=["cholesky", "cg"])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_posterior_is_that_of_the_dense_matrix(solver, gaps, tmp_path):
    x, y, z = problem(gaps)
    given().condition(x[:30], y[:30], solver=solver).update(x[30:], y[30:]).save(tmp_path / "m.tgp")
    posterior = tg.load(tmp_path / "m.tgp")
    reference = Reference(TERMS, np.diag(NOISE), x, y)
    assert_agrees(posterior, reference, z, np.diag(NOISE))
    close(given().log_marginal_likelihood(x, y), reference.likelihood, 1e-10)
    mean, covariance = Reference(TERMS, np.diag(NOISE), x[1:], y[1:]).at(x[:1])
    close(posterior.leave_one_out().mean[:1], mean, atol=1e-7)
    close(posterior.leave_one_out().variance[0], np.diag(covariance), 1e-6)


def test_an_integrated_mean_is_the_limit_of_a_wide_prior():
    x, y, z = problem(True)
    posterior = given(integrate_mean=True).condition(x, y)

    def reference(rows):
        return Reference(TERMS, np.diag(NOISE), x[rows], y[rows], basis=lambda at: np.full((len(at), 1), 1e3))

    assert_agrees(posterior, reference(slice(None)), z, np.diag(NOISE), 1e-4)
    row = np.flatnonzero(np.isnan(y).sum(1) == 1)[0]
    mean, covariance = reference(np.arange(len(x)) != row).at(x[[row]])
    close(posterior.leave_one_out().mean[row], mean[0], atol=1e-4)
    close(posterior.leave_one_out().variance[row], np.diag(covariance), 1e-4)
    assert posterior.gp.sample(z).shape == (1, 4, 3)


def test_a_fit_learns_the_factor_and_can_be_rebuilt(tmp_path):
    x, y, z, truth = runs(0, costly=10)
    gp = tg.GP()
    posterior = gp.fit(x, y, outputs="fidelities")
    close(gp.fidelity_factors, [-3], atol=0.4)
    assert tg.metrics.rmse(truth, posterior.mean(z)[:, 1]) < 0.1 * truth.std()
    posterior.save(tmp_path / "m.tgp")
    fresh = tg.GP()
    fresh.load_state_dict(gp.state_dict())
    pasted = from_spec({"type": "GP"} | {key: value for key, value in posterior.spec.items() if key != "training"})
    for other in tg.load(tmp_path / "m.tgp"), fresh.condition(x, y), pasted.condition(x, y):
        close(other.predict(z).mean, posterior.predict(z).mean, 1e-7, 1e-7)
        close(other.predict(z).variance, posterior.predict(z).variance, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("outputs", "costly"), [("fidelities", 4), ("fidelities", 8), ("correlated", 8)])
def test_few_costly_runs_give_intervals_that_hold(outputs, costly):
    held = []
    for seed in range(6):
        x, y, z, truth = runs(seed, costly, nested=seed % 2)
        low, high = tg.GP().fit(x, y, outputs=outputs).output(1).predict(z).interval()
        held.append((low.numpy() < truth) & (truth < high.numpy()))
    assert np.mean(held) > 0.88


@pytest.mark.slow
def test_three_fidelities_in_a_frame_under_a_transform_and_a_second_fit(random):
    x = pd.DataFrame({"load": random.random(90), "steel": random.choice(["mild", "hard"], 90)})
    coarse = np.sin(7 * x.load) + 0.5 * (x.steel == "hard")
    truth = np.exp(pd.DataFrame({"coarse": coarse, "fine": 0.8 * coarse + x.load, "test": coarse + x.load + 0.2}))
    y = truth * random.lognormal(0, 0.005, truth.shape)
    y.loc[25:, "fine"] = y.loc[9:, "test"] = np.nan
    gp = tg.GP(transform=tg.transforms.Log())
    for outputs in "fidelities", "auto":
        posterior = gp.fit(x, y, outputs=outputs)
        close(posterior.mean(x), truth.to_numpy(), 0.1)
    assert "fidelity_factors[1]" in posterior.summary().index


@pytest.mark.filterwarnings("error")
def test_four_runs_reveal_a_discrepancy_that_is_a_line():
    """Forrester's example."""
    x = np.linspace(0, 1, 101)
    costly = (6 * x - 2) ** 2 * np.sin(12 * x - 4)
    y = np.c_[costly / 2 + 10 * x - 10, costly][::10]
    y[[1, 2, 3, 5, 7, 8, 9], 1] = np.nan
    posterior = tg.GP().fit(x[::10], y, outputs="fidelities")
    close(posterior.gp.fidelity_factors, [2], atol=0.01)
    assert tg.metrics.rmse(costly, posterior.mean(x)[:, 1]) < 0.3


def test_fixed_values_stay():
    x, y, z, truth = runs(1)
    gp = tg.GP(K.Matern() + K.SquaredExponential(), fidelity_factors=-3, noise_variance=1e-4)
    gp.fixed = ["fidelity_factors", "noise_variance"]
    posterior = gp.fit(x, y)
    close(gp.fidelity_factors, -3)
    close(gp.noise_variance, 1e-4)
    assert tg.metrics.rmse(truth, posterior.mean(z)[:, 1]) < 0.2 * truth.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelity_factors": [2]}, "need 2 fidelity_factors"),
        ({"fidelity_factors": True}, "fidelity_factors is not set"),
        ({"kernel": K.Matern()}, "a sum of 3 terms"),
        ({"noise_correlation": True}, "take no output_covariance"),
    ],
)
def test_a_model_that_does_not_suit_is_refused(options, message):
    with pytest.raises(tg.InputError, match=message):
        given(**options).condition(*problem(False)[:2])


def test_runs_that_do_not_suit_are_refused():
    x, y, _, _ = runs(0, costly=2)
    with pytest.raises(tg.InputError, match="'dear' has 2 run"):
        tg.GP().fit(x, pd.DataFrame(y, columns=["cheap", "dear"]), outputs="fidelities")
    with pytest.raises(tg.InputError, match="two or more columns"):
        tg.GP().fit(x, y[:, 0], outputs="fidelities")
