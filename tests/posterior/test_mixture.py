"""A mixture against dense NumPy posteriors, mixed by SciPy's distributions."""

import inspect
import json
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchgp as tg
from tests import reference
from torchgp import kernels as K
from torchgp.io.spec import from_spec
from torchgp.posterior.calibration import Calibration, Situation
from torchgp.posterior.members import rebuild
from torchgp.posterior.mixed import Support
from torchgp.posterior.mixture import Mixture

X = np.linspace(0, 1, 12)
Y = np.exp(np.sin(5 * X))
NEW = np.array([0.3, 1.1, 1.6])
WEIGHTS = np.array([0.7, 0.3])
CALIBRATION = Calibration((1.2,), (Situation("far from data", (0,), (0.5,), 0.1, 0.3, (2.0,)),))
FACTORS = np.array([1.2, np.sqrt(1.2 * 2), 2])


def close(actual, expected, rtol=1e-10):
    reference.close(actual, expected, rtol, 1e-12)


def models():
    plain = tg.GP(K.SquaredExponential(0.3), noise_variance=0.05)
    logs = tg.GP(K.SquaredExponential(0.2, variance=0.3), noise_variance=0.02, transform=tg.transforms.Log())
    return plain, logs


@pytest.fixture(scope="module")
def mixture():
    return Mixture([gp.condition(X, Y) for gp in models()][::-1], [3, 7], CALIBRATION)


def dense(y, lengthscale, variance, noise, x):
    def kernel(a, b):
        return variance * np.exp(-((a[:, None] - b) ** 2) / 2 / lengthscale**2)

    weights = np.linalg.solve(kernel(X, X) + noise * np.eye(12), kernel(X, x)).T
    return y.mean() + weights @ (y - y.mean()), kernel(x, x) - weights @ kernel(X, x)


def expected(x=NEW):
    """The members' distributions of y, and the mixture's mean and covariance of f before calibration."""
    mean, covariance = dense(Y, 0.3, 1, 0.05, x)
    log_mean, log_covariance = dense(np.log(Y), 0.2, 0.3, 0.02, x)
    parts = [
        stats.norm(mean, np.sqrt(covariance.diagonal() + 0.05)),
        stats.lognorm(np.sqrt(log_covariance.diagonal() + 0.02), scale=np.exp(log_mean)),
    ]
    noise_free = np.exp(log_mean + log_covariance.diagonal() / 2)
    gap = parts[0].mean() - parts[1].mean()
    within = 0.7 * covariance + 0.3 * np.outer(noise_free, noise_free) * np.expm1(log_covariance)
    return parts, WEIGHTS @ [part.mean() for part in parts], within + 0.21 * np.outer(gap, gap)


def test_the_moments_densities_and_quantiles_are_exact(mixture):
    parts, mean, covariance = expected()
    found = mixture.predict(NEW)
    y = np.array([2.0, 0.1, -1])
    unscaled = mean + (y - mean) / FACTORS
    close(mixture.weights, WEIGHTS)
    close(found.mean, mean)
    close(mixture.mean(NEW), mean)
    close(found.variance, FACTORS**2 * covariance.diagonal())
    close(found.observed_variance, FACTORS**2 * (WEIGHTS @ [part.moment(2) for part in parts] - mean**2))
    close(found.log_density(y), np.log(WEIGHTS @ [part.pdf(unscaled) for part in parts] / FACTORS))
    close(found.cdf(y), WEIGHTS @ [part.cdf(unscaled) for part in parts])
    for level, quantile in zip([1e-4, 0.3, 0.975], found.quantile([1e-4, 0.3, 0.975]), strict=True):
        close(found.cdf(quantile), np.full(3, level), 1e-8)
    close(pickle.loads(pickle.dumps(found)).at_rows([2]).quantile(0.3), found.quantile(0.3)[2:])


def test_the_quantiles_of_f_are_exact(mixture):
    mean, covariance = dense(Y, 0.3, 1, 0.05, NEW)
    log_mean, log_covariance = dense(np.log(Y), 0.2, 0.3, 0.02, NEW)
    centre = expected()[1]
    unscaled = centre + (mixture.predict(NEW).quantile(0.9, observed=False).numpy() - centre) / FACTORS
    levels = 0.7 * stats.norm.cdf(unscaled, mean, covariance.diagonal() ** 0.5)
    shift = np.exp(log_mean + log_covariance.diagonal() / 2) * np.expm1(0.02 / 2)
    levels += 0.3 * stats.norm.cdf(np.log(unscaled - shift), log_mean, log_covariance.diagonal() ** 0.5)
    close(levels, np.full(3, 0.9), 1e-8)


def test_the_interval_of_f_is_that_of_the_samples_under_much_noise():
    logs = tg.GP(K.SquaredExponential(3.0, variance=0.01), noise_variance=1.0, transform=tg.transforms.Log())
    mixture = Mixture([logs.condition(X, Y)], [1], Calibration((1.5,)))
    samples = mixture.sample(NEW, 4000, seed=0)
    close(torch.stack(mixture.predict(NEW).interval(0.8, observed=False)), np.quantile(samples, [0.1, 0.9], 0), 0.02)


def test_covariances_and_samples_agree_with_the_predictions(mixture):
    _, mean, covariance = expected()
    covariance = covariance * np.outer(FACTORS, FACTORS)
    close(mixture.covariance(NEW), covariance, 1e-8)
    joint = mixture.joint(np.stack([NEW, NEW[::-1]])[..., None], observed=True)
    close(joint.mean[1], mean[::-1].copy())
    close(joint.covariance_matrix[0].diagonal(), mixture.predict(NEW).observed_variance, 1e-8)
    close(joint.covariance_matrix[1, 0, 1], covariance[2, 1], 1e-8)
    deviations = covariance.diagonal() ** 0.5
    for draws in mixture.sample(NEW, 8000, seed=0), mixture.sample_functions(8000, seed=0, features=64)(NEW):
        assert (abs(draws.mean(0).numpy() - mean) < 0.04 * deviations).all()
        assert (abs(np.cov(draws.T) - covariance) < 0.07 * np.outer(deviations, deviations)).all()
    assert mixture.sample(NEW, 0).shape == (0, 3)


def test_it_has_a_gradient_and_autograd_follows_it(mixture):
    slopes = (expected(NEW + 1e-6)[1] - expected(NEW - 1e-6)[1]) / 2e-6
    found = mixture.gradient(NEW)
    close(found.mean[:, 0], slopes, 1e-6)
    step = 0.05 * X.std()
    covariance = expected(np.array([0.3 - step, 0.3 + step]))[2]
    close(found.variance[0, 0], 1.2**2 * ([1, -1] @ covariance @ [1, -1]) / (2 * step) ** 2, 0.02)
    x = torch.tensor(NEW[:, None], requires_grad=True)
    (followed,) = torch.autograd.grad(mixture.predict(x).quantile(0.9).sum(), x)
    ahead, behind = (mixture.predict(NEW + move).quantile(0.9) for move in (1e-6, -1e-6))
    close(followed[:, 0], (ahead - behind) / 2e-6, 1e-4)


def test_known_noise_keeps_its_size():
    mixture = Mixture([models()[0].condition(X, Y)], [1], Calibration((3.0,)))
    added = mixture.predict(NEW, known_noise_variance=0.4).observed_variance - mixture.predict(NEW).observed_variance
    close(added, np.full(3, 0.4))


def test_an_end_of_the_support_takes_the_tail_and_the_samples_beyond_it():
    member = models()[0].condition(X, Y.round())
    normal = stats.norm(member.predict(NEW).mean, 1.5 * member.predict(NEW).observed_std)
    mixture = Mixture([member], [1], Calibration((1.5,), support=Support(0)))
    close(mixture.predict(NEW).quantile(0.025), normal.ppf(0.025).clip(0))
    close(mixture.predict(NEW).log_density(0.0)[1:], normal.logcdf(0)[1:])
    assert mixture.sample(NEW, 200, seed=0).min() == mixture.sample_functions(200, seed=0)(NEW).min() == 0


def near_a_bound(highest, with_link):
    y = (X > 0.5) * (highest or 3.0)
    likelihood = tg.likelihoods.Binomial() if highest else tg.likelihoods.Poisson()
    plain = tg.GP(K.SquaredExponential(0.3, variance=0.1), noise_variance=0.1)
    gps = [plain, tg.GP(K.SquaredExponential(0.3), likelihood=likelihood)][: 2 if with_link else 1]
    calibration = Calibration((1.0 if highest else 2.0,), support=Support(0, highest, whole=True))
    return Mixture([gp.condition(X, y) for gp in gps], [1] * len(gps), calibration)


@pytest.mark.parametrize("with_link", [False, True])
@pytest.mark.parametrize("highest", [None, 1.0])
def test_samples_near_a_bound_keep_the_predicted_variance(highest, with_link):
    mixture = near_a_bound(highest, with_link)
    rows = [0.0, 0.15, 0.3, 0.5, 0.85]
    found = mixture.predict(rows)
    samples = mixture.sample(rows, 100_000, seed=0)
    assert 0 <= samples.min() < samples.max() <= (highest or np.inf)
    assert (abs(samples.std(0) / found.std - 1) < 0.02).all()
    mean = found.mean.clamp(0.3 * found.std, (highest or np.inf) - 0.3 * found.std)
    assert (abs(samples.mean(0) - mean) < 0.02 * found.std).all()


def test_samples_keep_their_quantiles_where_the_variance_is_out_of_reach():
    y = (X > 0.5) * 1.0
    gps = tg.GP(K.Linear(), noise_variance=0.1), tg.GP(K.Linear(variance=100.0), likelihood=tg.likelihoods.Binomial())
    calibration = Calibration((1.0,), support=Support(0, 1, whole=True))
    mixture = Mixture([gp.condition(X, y) for gp in gps], [0.05, 0.95], calibration)
    found = mixture.predict([10.0])
    assert found.std > 0.5  # No variable between 0 and 1 varies so much.
    assert found.quantile(0.1, observed=False) > 0.99
    assert mixture.sample([10.0], 2000, seed=0).quantile(0.1) > 0.99


@pytest.mark.parametrize("highest", [None, 1.0])
def test_autograd_follows_paths_near_a_bound(highest):
    paths = near_a_bound(highest, True).sample_functions(20, seed=0, features=16)
    x = torch.tensor([[0.1], [0.35], [0.9]], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(paths(x).sum(), x)
    close(slopes[:, 0], (paths(x.detach() + 1e-6) - paths(x.detach() - 1e-6)).sum(0) / 2e-6, 1e-3)
    assert paths(x[:0].detach()).shape == (20, 0)


@pytest.mark.parametrize(("weights", "factor"), [([1], 1.0), ([1], 1.3), ([0.6, 0.4], 2.0), ([0, 1], 1.0)])
def test_the_probabilities_of_counts_have_the_predicted_mean_and_variance(weights, factor):
    counts = tg.GP(K.SquaredExponential(0.3, variance=0.3), likelihood=tg.likelihoods.Poisson())
    plain = tg.GP(K.SquaredExponential(0.3), noise_variance=0.5)
    members = [gp.condition(X, Y.round()) for gp, weight in zip([counts, plain], weights, strict=False) if weight]
    calibration = Calibration((factor,), support=Support(0, whole=True))
    found = Mixture(members, [weight for weight in weights if weight], calibration).predict([0.3, 0.6])
    values = torch.arange(150.0, dtype=torch.float64)
    probabilities = torch.stack([found.log_density(value).exp() for value in values])
    close(probabilities.sum(0), np.ones(2), 1e-5)
    close(values @ probabilities, found.mean, 1e-4)
    close(values.square() @ probabilities - found.mean.square(), found.observed_variance, 0.01)
    close(found.quantile(0.9), (probabilities.cumsum(0) < 0.9).sum(0).double())
    close(found.crps(1.0), (probabilities.cumsum(0) - (values[:, None] >= 1).double()).square().sum(0), 1e-3)
    assert (found.log_density(-1.0) == -np.inf).all() and (found.log_density(0.5) == -np.inf).all()


def test_far_from_the_rows_a_mixture_of_counts_has_the_quantiles_of_its_members():
    gps = (tg.GP(K.SquaredExponential(0.3, variance=size), likelihood=tg.likelihoods.Poisson()) for size in (3, 3.01))
    members = [gp.condition(X, Y.round()) for gp in gps]
    rows = [3.0, 0.3, 4.0]
    found = Mixture(members, [1, 1], Calibration(support=Support(0, whole=True))).predict(rows)
    alone = members[0].predict(rows)
    reference.close(found.quantile([0.1, 0.5, 0.975]), alone.quantile([0.1, 0.5, 0.975]), 0.03, 1)
    for name in "cdf", "log_density", "crps":
        close(getattr(found, name)(2.0), getattr(alone, name)(2.0), 0.03)
    close(found.at_rows([0]).quantile(0.9), found.quantile(0.9)[:1])


def test_an_amount_with_many_zeros_has_the_predicted_mean_and_variance():
    member = models()[0].condition(X, (Y - 1).clip(0))
    found = Mixture([member], [1], Calibration((2.0,), support=Support(0, many_zeros=True))).predict([0.3, 0.6])
    values = found.quantile((np.arange(100_000) + 0.5) / 100_000)
    close(values.mean(0), found.mean, 1e-3)
    close(values.var(0), found.observed_variance, 2e-3)
    reference.close(found.log_density(0.0).exp(), (values == 0).double().mean(0), atol=1e-4)
    close(found.cdf(found.quantile(0.95)), np.full(2, 0.95))


def test_the_best_guess_has_the_least_expected_loss(mixture):
    found = mixture.predict(NEW)
    guess = found.best_guess(lambda truth, guess: (truth - guess).abs() * torch.where(truth > guess, 0.8, 0.2))
    close(guess, found.quantile(0.8), 2e-3)


def test_leave_one_out_mixes_the_members(mixture):
    rest = Mixture([gp.condition(X[1:], Y[1:]) for gp in models()], WEIGHTS, Calibration((1.2,)))
    close(mixture.leave_one_out().quantile(0.1)[:1], rest.predict(X[:1]).quantile(0.1), 1e-8)


def test_update_makes_rows_near_and_leaves_out_a_member_that_cannot_take_them(mixture):
    afresh = [gp.condition(np.r_[X, 1.6], np.r_[Y, 1]) for gp in models()]
    expected = Mixture(afresh, WEIGHTS, Calibration((1.2,))).predict([1.6])
    close(mixture.update([1.6], [1.0]).predict([1.6]).quantile(0.9), expected.quantile(0.9), 1e-8)
    with pytest.warns(tg.TorchGPWarning, match="30% of the weight cannot take these rows"):
        assert mixture.update([1.6], [-1.0]).weights.tolist() == [1]
    with pytest.raises(tg.InputError, match="column"):
        mixture.update([[1.0, 2.0]], [1.0])


def test_its_file_and_its_spec_give_it_back(mixture, tmp_path):
    mixture.save(tmp_path / "model.tgp", factor=True)
    spec = json.loads(json.dumps(mixture.spec))
    mixing = spec.pop("mixture")
    del spec["training"]
    gps = [from_spec(model) for model in ({"type": "GP", **spec}, *mixing["models"])]
    for other in tg.load(tmp_path / "model.tgp"), rebuild(mixing, gps, lambda gp: gp.condition(X, Y)):
        close(other.predict(NEW).quantile(0.9), mixture.predict(NEW).quantile(0.9), 1e-10)


def test_each_output_has_its_own_factor():
    members = [gp.condition(X, np.c_[Y, Y[::-1]]) for gp in models()]
    both = Mixture(members, WEIGHTS, Calibration((1.0, 2.0)))
    second = Mixture([gp.condition(X, Y[::-1]) for gp in models()], WEIGHTS, Calibration((2.0,)))
    for found in both.predict(NEW).quantile(0.1)[:, 1], both.output(1).predict(NEW).quantile(0.1):
        close(found, second.predict(NEW).quantile(0.1), 1e-8)
    close(both.covariance(NEW)[..., 1], second.covariance(NEW), 1e-8)
    close(both.joint(NEW).covariance_matrix[1::2, 1::2], second.covariance(NEW), 1e-8)
    close(both.gradient(NEW).variance[..., 1], second.gradient(NEW).variance, 1e-6)
    assert both.sample(NEW, 5).shape == (5, 3, 2)


def test_the_terms_add_up():
    two = tg.GP(K.Matern(0.3) + K.Linear(1.0), noise_variance=0.1)
    mixture = Mixture([gp.condition(X, Y) for gp in (models()[0], two)], WEIGHTS)
    close(sum(term.mean for term in mixture.terms(NEW)), mixture.mean(NEW))


def test_nothing_answers_for_the_heaviest_member_alone_unless_that_is_meant():
    of_one_model = {"gp", "summary", "report", "history", "interrupted", "coefficients", "inducing_points"}
    of_one_model |= {"log_marginal_likelihood", "log_marginal_likelihood_error", "prior_variances", "predict_given"}
    of_all = {"dataset", "encoding", "plot", "sensitivity", "compile", "predictor", "to_onnx"}
    public = {name for name, _ in inspect.getmembers(tg.Posterior) if not name.startswith("_")}
    assert public - set(vars(Mixture)) <= of_one_model | of_all


def test_members_of_counts_keep_their_step_at_a_whole_number():
    member = tg.GP(likelihood=tg.likelihoods.Poisson()).condition(X, np.arange(12) % 3)
    below = np.full(3, np.nextafter(0, -1))
    assert Mixture([member], [1], Calibration((1.0,))).predict(NEW).cdf(below).tolist() == [0, 0, 0]


def test_many_paths_have_fewer_features_each(mixture):
    for count, features in (3, 1024), (512, 256), (2000, 128):
        paths = mixture.sample_functions(count, seed=0, features=features)
        close(mixture.sample_functions(count, seed=0)(NEW), paths(NEW))
