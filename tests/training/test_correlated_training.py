import numpy as np
import pytest

import torchgp as tg
from tests.reference import close, matern
from torchgp import kernels as K

B = np.array([[1.0, -0.9, 0.0], [-0.9, 1.0, 0.2], [0.0, 0.2, 1.0]])
UNITS = np.array([1, 1e5, 1e-4])


def drawn(rows=150, covariance=B, correlation=0.0, seed=0):
    random = np.random.default_rng(seed)
    x, noise = np.sort(random.random(rows)), 0.01 * (np.eye(3) + correlation * (1 - np.eye(3)))
    root = np.linalg.cholesky(np.kron(matern(2.5, 0.05)(x, x), covariance) + 1e-10 * np.eye(3 * rows))
    f = (root @ random.normal(size=3 * rows)).reshape(rows, 3)
    return x, f + random.multivariate_normal(np.zeros(3), noise, rows), f


def correlations(matrix):
    matrix = matrix.detach().numpy()
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


@pytest.mark.slow
def test_a_gap_is_filled_from_an_opposed_output_in_other_units():
    x, y, f = drawn()
    hidden = (x > 0.4) & (x < 0.7)
    y[hidden, 1] = np.nan
    posterior, alone = (tg.GP().fit(x, y * UNITS, outputs=kind) for kind in ("correlated", "shared"))
    errors = [one.mean(x[hidden])[:, 1].numpy() / 1e5 - f[hidden, 1] for one in (posterior, alone)]
    assert errors[0].std() < 0.6 * errors[1].std()
    assert (np.abs(errors[0]) < 3 * posterior.predict(x[hidden]).std[:, 1].numpy() / 1e5).mean() > 0.9
    assert correlations(posterior.gp.output_covariance)[0, 1] < -0.75
    close(posterior.gp.noise_variance, 0.01 * UNITS**2, 0.5)
    close(min(posterior.history.losses), -posterior.log_marginal_likelihood / (~np.isnan(y)).sum(), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [K.Matern, lambda: K.Matern(variance=1e-9, fixed=["variance"])])
def test_the_fit_is_likelier_than_the_truth_and_finds_correlated_noise(kernel):
    x, y, _ = drawn(200, correlation=0.7)
    truth = tg.GP(K.Matern(0.05), output_covariance=B, noise_variance=0.01, noise_correlation=0.7 + 0.3 * np.eye(3))
    gp = tg.GP(kernel(), noise_correlation=True)
    assert gp.fit(x, y).log_marginal_likelihood > truth.log_marginal_likelihood(x, y)
    close(gp.noise_correlation, truth.noise_correlation, atol=0.12)


def test_a_low_rank_is_kept_and_each_term_gets_its_own():
    random, x = np.random.default_rng(0), np.linspace(0, 1, 70)
    y = np.outer(np.sin(5 * x), [1, 1, -1]) + np.outer(np.sin(2 * np.pi * x / 0.11), [0.5, -0.5, 0.3])
    gp = tg.GP(K.SquaredExponential() + K.Cosine(0.11), output_covariance="each-term", output_rank=1)
    gp.fit(x, y + 0.05 * random.normal(size=y.shape))
    for matrix, signs in zip(gp.output_covariance, ([1, 1, -1], [1, -1, 1]), strict=True):
        close(correlations(matrix), np.outer(signs, signs), atol=1e-9)


def test_fixed_values_stay():
    x, y, _ = drawn(60)
    gp = tg.GP(output_covariance=B, noise_variance=0.01, fixed=["output_covariance", "noise_variance"])
    gp.fit(x, y)
    close(gp.output_covariance, B)
    close(gp.noise_variance, 0.01)
    close(gp.kernel.lengthscale, [0.05], 0.4)


@pytest.mark.parametrize("column", [[2.0] + [np.nan] * 59, [2.0] * 60], ids=["once", "constant"])
def test_an_output_that_cannot_tell_of_its_correlations_gets_none(column):
    x, y, _ = drawn(60)
    y[:, 2], gp = column, tg.GP()
    with pytest.warns(tg.TorchGPWarning, match="Output 2: too few targets"):
        found = gp.fit(x, y, outputs="correlated").predict([5.0])
    close(correlations(gp.output_covariance)[2], [0, 0, 1], atol=1e-12)
    assert correlations(gp.output_covariance)[0, 1] < -0.7
    assert found.std[0, 2] > 0.5


@pytest.mark.slow
def test_a_second_fit_a_fit_after_a_shared_one_and_a_resumed_one_agree():
    (x, y, _), states = drawn(60), []
    first = tg.GP().fit(x, y * UNITS, outputs="correlated", checkpoint=states.append)
    resumed = tg.GP().fit(x, y * UNITS, outputs="correlated", resume=states[-1])
    close(resumed.log_marginal_likelihood, first.log_marginal_likelihood, 1e-12)
    for gp in first.gp, tg.GP().fit(x, y * UNITS).gp:
        close(
            gp.fit(x, y * UNITS, outputs="correlated").log_marginal_likelihood, first.log_marginal_likelihood, atol=0.2
        )
    with pytest.raises(tg.InputError, match="cannot be independent"):
        first.gp.fit(x, y, outputs="independent")


@pytest.mark.slow
def test_minibatches_of_neighbours_learn_it_too():
    x, y, _ = drawn(300)
    gp = tg.GP(noise=tg.noise.Varying(hidden=[]), noise_correlation=True)
    history = gp.fit(x, y, training=tg.Training("neighbours", steps=45, group_neighbours=0)).history
    assert history.objective == "neighbours then correlated neighbours"
    assert correlations(gp.output_covariance)[0, 1] < -0.75


@pytest.mark.parametrize(("sign", "kept"), [(1, True), (-1, False)])
def test_the_given_correlations_of_a_rare_output_stay_while_there_is_room(sign, kept):
    x, errors = np.linspace(0, 10, 40), np.random.default_rng(0).normal(0, 0.1, (40, 3))
    y = np.stack([np.sin(x), sign * np.sin(x) + 0.3 * np.cos(1.5 * x), np.where(x < 0.6, x, np.nan)], 1) + errors
    gp = tg.GP(output_covariance=[[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]])
    with pytest.warns(tg.TorchGPWarning, match="do not train"):
        gp.fit(x, y)
    matrix = gp.output_covariance.detach().numpy()
    found = matrix / np.sqrt(np.outer(*[matrix.diagonal()] * 2))
    assert sign * found[0, 1] > 0.7 and np.linalg.eigvalsh(found)[0] > -1e-10
    assert (
        np.allclose(found[2, :2], 0.5) if kept else 0 < found[2, 0] == pytest.approx(found[2, 1]) and found[2, 0] < 0.5
    )
