"""How training ends under inducing points, whose matrix omits part of the prior."""

import numpy as np
import pytest

import torchgp as tg
from tests.reference import close, se, surface
from torchgp import kernels as K
from torchgp.approximations import Inducing

pytestmark = pytest.mark.filterwarnings("ignore::torchgp.TorchGPWarning")
NEAR = tg.Training("neighbours", neighbours=16, batch_size=64, group_neighbours=0)


def test_too_few_points_do_not_inflate_the_intervals_and_are_warned_of():
    x, y, _ = surface(1600, noise=0.003)
    with pytest.warns(tg.TorchGPWarning, match="larger approximation"):
        posterior = tg.GP(K.Matern()).fit(x[:600], y[:600], approximation=Inducing(15, steps=0), training=NEAR)
    assert posterior.report.details["unexplained"] > 100
    found = posterior.predict(x[600:])
    assert 0.5 < np.mean((y[600:] - found.mean.numpy()) ** 2) / found.observed_variance.mean() < 1.5


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize(
    ("method", "size", "expected"),
    [
        ("variational", 1e-3, "least"),
        ("variational", 0.5, "one"),
        ("variational", 1e3, "most"),
        ("subset_of_regressors", 0.5, "most"),
    ],
)
def test_the_factor_is_the_nearest_to_one_that_fits(method, size, expected, copies):
    x, y, z = surface(120, noise=0.01, queries=12)
    x = np.tile(x, (copies, 1))
    y = np.tile(y, copies) + np.random.default_rng(1).normal(0, 0.01, len(x))
    gp = tg.GP(K.SquaredExponential(0.2, variance=size), noise_variance=1e-3 * size)
    still = tg.Training(steps=1, learning_rate=1e-12, search=False)
    found = gp.fit(x, y, approximation=Inducing(z, method), training=still).history.rescaling

    kernel, noise, centred = se(0.2, size), 1e-3 * size, y - y.mean()
    explained = kernel(x, z) @ np.linalg.solve(kernel(z, z), kernel(z, x))
    misfit = centred @ np.linalg.solve(explained + noise * np.eye(len(x)), centred)
    least, most = misfit / (len(x) + np.sum(size - explained.diagonal()) / noise), misfit / len(x)
    assert most > 10 * least
    close(found, {"least": least, "one": 1, "most": most}[expected], rtol=1e-5)


FITS = {
    "heavy noise": lambda x, y, points: tg.GP(noise=tg.noise.StudentT()).fit(x, y, approximation=points, training=NEAR),
    "no noise": lambda x, y, points: tg.GP(noise_variance=0).fit(x, y, approximation=points, training=NEAR),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("points", [10, 300])
def test_regressors_that_miss_the_training_rows_are_warned_of(name, points, recwarn):
    x, y, _ = surface(300, noise=0 if name == "no noise" else 0.001)
    found = FITS[name](x, y, Inducing(points, "subset_of_regressors")).predict(x)
    low, high = (bound.numpy() for bound in found.interval(0.95))
    missed = np.mean((y < low - 1e-4) | (y > high + 1e-4))
    assert missed > 0.4 if points == 10 else missed < 0.1
    assert any("With these inducing points" in str(one.message) for one in recwarn) == (points == 10)


@pytest.mark.slow
@pytest.mark.parametrize("points", [10, 300])
def test_auto_calibrates_such_regressors_or_warns(points, recwarn):
    x, y, _ = surface(300, noise=0.001)
    found = tg.auto(x, y, approximation=Inducing(points, "subset_of_regressors"), time_limit=2).predict(x)
    low, high = (bound.numpy() for bound in found.interval(0.95))
    missed = np.mean((y < low - 1e-4) | (y > high + 1e-4))
    warned = any("With these inducing points" in str(one.message) for one in recwarn)
    assert (missed < 0.1 or warned) if points == 10 else (missed < 0.1 and not warned)


@pytest.mark.slow
def test_outliers_inside_student_t_intervals_are_not_blamed_on_the_points(recwarn):
    random = np.random.default_rng(0)
    x = random.random(400)
    y = np.sin(6 * x) + 0.02 * random.normal(size=400) + (np.arange(400) < 168) * random.choice([-1, 1], 400)
    low, high = tg.GP(noise=tg.noise.StudentT(3)).fit(x, y, approximation=Inducing(30)).predict(x).interval(0.95)
    assert np.mean((y < low.numpy()) | (y > high.numpy())) < 0.1
    assert not any("With these inducing points" in str(one.message) for one in recwarn)


@pytest.mark.slow
def test_a_bound_that_lacks_noise_is_named_as_a_cause_of_its_low_score():
    x = np.random.default_rng(0).random(200)
    with pytest.warns(tg.TorchGPWarning, match="too few for the noise"):
        tg.GP(noise_variance=0).fit(x, np.sin(6 * x), approximation=Inducing(40))


def waves(seed, rows, noise):
    random = np.random.default_rng(seed)
    x = random.random((rows, 2))
    return x, np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + noise * random.normal(size=rows)


@pytest.mark.slow
@pytest.mark.parametrize("resumed_at", [None, 20])
def test_a_new_choice_of_points_is_not_taken_for_convergence(resumed_at, monkeypatch):
    monkeypatch.setattr("torchgp.training.loop._CHECKPOINT_SECONDS", 0)
    (x, y), saved, options = waves(1, 600, 0.001), [None], {"approximation": Inducing(20)}
    if resumed_at:
        training = tg.Training(steps=resumed_at + 2)
        tg.GP(K.SquaredExponential()).fit(x, y, training=training, checkpoint=saved.append, **options)
    posterior = tg.GP(K.SquaredExponential()).fit(x, y, resume=saved[resumed_at or 0], **options)
    guess = tg.GP(K.SquaredExponential(0.4, variance=0.3), noise_variance=1e-3)
    assert posterior.log_marginal_likelihood > guess.log_marginal_likelihood(x, y, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 6])
def test_choices_of_points_that_take_turns_do_not_keep_training_going(seed):
    x, y = waves(seed, 400, 0.05)
    posterior = tg.GP(K.Matern()).fit(x, y, approximation=Inducing(15))
    assert posterior.history.stop_reason.startswith("converged")
    # Every tenth step chooses its own points, as the posterior does.
    assert -posterior.log_marginal_likelihood / len(x) < min(posterior.history.losses[::10]) + 0.05
