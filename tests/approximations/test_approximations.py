"""Each approximation equals its own dense definition, and tends to the exact posterior as it grows."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import norm

import torchgp as tg
from tests.reference_by_matrix import (
    DEVICES,
    assert_close,
    assert_equals_dense,
    dense_posterior,
    likelihood_gradient,
    matern,
    squared_exponential,
    targets,
)
from torchgp import kernels as K
from torchgp.approximations import Inducing, Vecchia
from torchgp.approximations.local import strata

SMALL = [Inducing(20), Inducing(20, "subset_of_regressors", "random"), Vecchia(5, 48)]


def model(kernel=None, mean=0.0):
    return tg.GP(kernel or K.Matern(0.3), mean=mean, noise_variance=0.05)


def covariance(a, b):
    return matern(a, b, 0.3)


@pytest.fixture
def data(random):
    x = random.random((120, 2))
    return x, targets(x, random), random.random((15, 2))


@pytest.mark.parametrize("method", ["variational", "subset_of_regressors"])
def test_inducing_points_equal_their_dense_definition(method, data, random):
    (x, y, new), centres, known = data, random.random((12, 2)), 0.1 * random.random(120)
    posterior = model().condition(x, y, approximation=Inducing(centres, method), known_noise_variance=known)

    def projected(a, b):
        return covariance(a, centres) @ np.linalg.solve(covariance(centres, centres), covariance(centres, b))

    mean, joint, likelihood, left_out = dense_posterior(projected, x, y, 0.05 + known, new)
    if method == "variational":
        joint += covariance(new, new) - projected(new, new)
        likelihood -= ((1 - projected(x, x).diagonal()) / (0.05 + known)).sum() / 2
        left_out += 1 - projected(x, x).diagonal()
    assert posterior.report.solver == "inducing"
    assert_close(posterior.mean(new), mean, 1e-7)
    assert_close(posterior.predict(new).variance, joint.diagonal().copy(), 1e-7)
    assert_close(posterior.covariance(new), joint, 1e-7)
    assert_close(posterior.log_marginal_likelihood, likelihood, 1e-7)
    assert_close(posterior.leave_one_out().observed_variance, left_out, 1e-7)


def test_vecchia_equals_its_dense_definition(data):
    x, y, new = data
    posterior = model().condition(x, y, approximation=Vecchia(4, 9), seed=3)

    def given_nearest(point, rows, count):
        rows = rows[np.argsort(cdist(point[None], x[rows])[0])[:count]]
        weights = np.linalg.solve(
            covariance(x[rows], x[rows]) + 0.05 * np.eye(len(rows)), covariance(x[rows], point[None])
        )
        return weights[:, 0] @ y[rows], 1 - (covariance(point[None], x[rows]) @ weights).item()

    order = np.random.default_rng(3).choice(120, 120, replace=False)
    means, variances = np.array([given_nearest(x[row], order[:place], 4) for place, row in enumerate(order)]).T
    assert posterior.report.solver == "vecchia"
    assert_close(posterior.log_marginal_likelihood, norm(means, np.sqrt(variances + 0.05)).logpdf(y[order]).sum())
    means, variances = np.array([given_nearest(point, order, 9) for point in new]).T
    assert_close(posterior.mean(new), means)
    assert_close(posterior.predict(new).variance, variances)
    assert_close(posterior.covariance(new).diagonal(), variances)
    assert torch.linalg.eigvalsh(posterior.covariance(new)).min() > 0


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("approximation", [Inducing(120), Inducing(500), Vecchia(119), Vecchia(500)])
def test_at_full_size_it_is_exact(approximation, device, data):
    x, y, new = data
    posterior = model().condition(x, y, approximation=approximation, device=device)
    assert_equals_dense(posterior, covariance, x, y, 0.05, new, 1e-6)
    expected = likelihood_gradient(model(), x, y, True, solver="cholesky")
    assert_close(likelihood_gradient(model(), x, y, True, approximation=approximation), expected, 1e-6)


@pytest.mark.parametrize(
    "growing",
    [
        [Inducing(count) for count in (8, 30, 120)],
        [Inducing(count, "subset_of_regressors") for count in (8, 30, 120)],
        [Vecchia(count) for count in (2, 20, 150)],
    ],
)
def test_errors_fall_as_it_grows(growing, random):
    x, new = random.random((200, 2)), 0.1 + 0.8 * random.random((30, 2))
    y, errors = targets(x, random), []
    mean, joint, likelihood, _ = dense_posterior(lambda a, b: squared_exponential(a, b, 0.3), x, y, 0.05, new)
    for approximation in growing:
        posterior = model(K.SquaredExponential(0.3)).condition(x, y, approximation=approximation)
        prediction, bound = posterior.predict(new), posterior.log_marginal_likelihood.item()
        ratios = prediction.variance.numpy() / joint.diagonal()
        errors.append([abs(prediction.mean.numpy() - mean).max(), abs(ratios - 1).max(), abs(bound - likelihood)])
        if isinstance(approximation, Vecchia):
            assert ratios.min() > 1 - 1e-9
        elif approximation.method == "variational":
            assert bound <= likelihood
    assert (np.diff(errors, axis=0) < 0).all()
    assert (np.array(errors[-1]) < [1e-6, 1e-5, 0.05]).all()


@pytest.mark.parametrize("approximation", [Inducing(20, selection="random"), *SMALL[1:]])
def test_gradients_equal_finite_differences(approximation, data, random):
    x, y, _ = data
    gp = model(K.Matern(0.3) + K.Linear(), tg.means.Polynomial(1))
    x, y = torch.tensor(x, requires_grad=True), np.c_[y, y**2]
    value = gp.log_marginal_likelihood(x, y, approximation=approximation)
    leaves = [leaf for leaf in (x, *gp.parameters()) if leaf.requires_grad]
    for leaf, gradient in zip(leaves, torch.autograd.grad(value, leaves), strict=True):
        step, values = 1e-7 * torch.tensor(random.normal(size=leaf.shape)), []
        with torch.no_grad():
            for move in (step, -2 * step, step):
                leaf += move
                values.append(gp.log_marginal_likelihood(x, y, approximation=approximation))
        assert (values[0] - values[1]).item() / 2 == pytest.approx((gradient * step).sum().item(), rel=1e-4, abs=1e-11)


def test_the_noise_trains_when_the_kernel_is_fixed(data):
    x, y, _ = data
    gp = model(K.Matern(0.3, fixed=["lengthscale", "variance"]))
    assert_close(likelihood_gradient(gp, x, y, approximation=Vecchia(119)), likelihood_gradient(gp, x, y))


@pytest.mark.parametrize("approximation", SMALL)
def test_it_has_the_whole_posterior_interface(approximation, data, tmp_path):
    x, y, new = data
    gp, y = model(mean=tg.means.Polynomial(1)), np.c_[y, y**2]
    with torch.device("meta"):
        posterior = gp.condition(x, y, approximation=approximation, seed=5)
        gp.log_marginal_likelihood(x, y, approximation=approximation).backward()
        prediction, joint = posterior.predict(new), posterior.covariance(new)
    assert_close(joint.diagonal().T, prediction.variance)
    assert_close(posterior.predict(np.r_[new[:1], [[1e4, 1e4]]]).variance[0], prediction.variance[0], 1e-10)
    assert posterior.predict(new[:0]).mean.shape == (0, 2)
    for factor in (False, True):
        posterior.save(tmp_path / f"{factor}.tgp", factor=factor)
        loaded = tg.load(tmp_path / f"{factor}.tgp").predict(new)
        assert_close(loaded.mean, prediction.mean)
        assert_close(loaded.variance, prediction.variance)
    updated = gp.condition(x[:100], y[:100], approximation=approximation, seed=5).update(x[100:], y[100:])
    assert_close(updated.predict(new).variance, prediction.variance, 1e-3)
    at = torch.tensor(new[:2], requires_grad=True)
    assert torch.autograd.gradcheck(lambda at: (posterior.mean(at), posterior.predict(at).variance), at, atol=1e-6)


@pytest.mark.parametrize("approximation", SMALL)
def test_sample_functions_have_the_predicted_variance_and_a_slope(approximation, data):
    x, y, new = data
    posterior, at = model().condition(x, y, approximation=approximation), torch.tensor(new[:1], requires_grad=True)
    paths = posterior.sample_functions(2000, seed=0, features=32)
    np.testing.assert_allclose(paths(new).var(0), posterior.predict(new).variance, rtol=0.15)
    assert torch.autograd.gradcheck(lambda at: paths(at)[0], at)


@pytest.mark.parametrize("approximation", [Inducing(60), Vecchia(10)])
def test_fit_trains_on_the_approximation(approximation, random):
    x = random.random((400, 2))
    gp = tg.GP(K.SquaredExponential())
    posterior = gp.fit(x, targets(x, random), approximation=approximation, training=tg.Training(steps=60))
    assert posterior.history.objective == approximation.name
    assert gp.noise_variance.item() == pytest.approx(0.01, rel=0.25)


def test_pivoted_points_cover_what_random_ones_miss(random):
    x = np.r_[0.01 * random.random((500, 2)), random.random((20, 2))]
    y, gp = targets(x, random), model()
    pivoted, chance = (gp.condition(x, y, approximation=Inducing(25, selection=way)) for way in ("pivoted", "random"))
    assert pivoted.report.details["unexplained"] < chance.report.details["unexplained"] / 100


def test_neighbours_at_several_scales_reach_across_a_gap(random):
    x = random.random((4000, 2))
    x = x[np.abs(x[:, 0] - 0.5) > 0.15]
    y, new, gp = targets(x, random), np.array([[0.42, 0.5]]), model(K.Matern(0.5, nu=0.5))
    nearest = np.argsort(cdist(new, x)[0])[:120]
    local = gp.condition(x[nearest], y[nearest]).predict(new).variance
    exact, scales = (gp.condition(x, y, approximation=way).predict(new).variance for way in (None, Vecchia(1, 120)))
    assert 0 < scales - exact < (local - exact) / 2


@pytest.mark.parametrize("count", [1, 47, 48, 120, 500])
def test_the_scales_share_out_the_rows_and_the_count(count):
    for rows in range(count, 40 * count + 200, 7):
        parts = strata(rows, count)
        assert sum(share for _, share in parts) == count
        assert [span.start for span, _ in parts] == [span.stop for span, _ in parts[1:]] + [0]
        assert all(0 < share <= span.stop - span.start for span, share in parts)


def test_on_a_grid_where_distances_tie_a_prediction_does_not_depend_on_its_batch(random):
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 15)] * 2), -1).reshape(-1, 2)
    posterior = model().condition(x, targets(x, random), approximation=Vecchia(3, 7))
    assert_close(posterior.mean(np.r_[x, [[np.pi, 1e4]]])[:-1], posterior.mean(x), 1e-10)


@pytest.mark.parametrize("name", ["inducing", "vecchia"])
def test_degenerate_data(name):
    alone = model().condition([0.5], [1.0], approximation=name).predict([0.5])
    assert (alone.mean.item(), alone.variance.item()) == pytest.approx((1 / 1.05, 0.05 / 1.05))
    x = np.tile(np.linspace(0, 1, 20), 3)
    posterior = tg.GP(K.Matern(0.3), noise_variance=0).condition(x, np.sin(6 * x), approximation=name)
    assert posterior.report.jitter > 0
    assert_close(posterior.mean(x), np.sin(6 * x), 1e-6)


def test_the_memory_of_inducing_points_does_not_grow_with_n_times_m():
    small, large = (model().plan(np.arange(n) ** 1.5, approximation=Inducing(1000)).memory for n in (10**4, 10**6))
    assert large - small < 100 * 10**6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Inducing(0), "points"),
        (lambda: Inducing(2.5), "points"),
        (lambda: Inducing("many"), "points"),
        (lambda: Inducing([[np.nan]]), "points"),
        (lambda: Inducing(method="variatonal"), "Did you mean 'variational'"),
        (lambda: Inducing(selection="best"), "pivoted"),
        (lambda: Vecchia(0), "neighbours"),
        (lambda: Vecchia(prediction_neighbours=-1), "prediction_neighbours"),
        (lambda: model().condition([1.0], [1.0], approximation=Inducing([[1.0, 2.0]])), "2 numeric column"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(tg.InputError, match=message):
        make()


@pytest.mark.parametrize("approximation", [Inducing(100), Vecchia(100)])
def test_what_does_not_fit_is_refused_before_it_starts(approximation, data):
    with pytest.raises(tg.MemoryLimitError, match="Use fewer"):
        model().condition(*data[:2], approximation=approximation, memory_limit="100kB")
