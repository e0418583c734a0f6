"""Observed gradients, against a dense matrix of the squared exponential's derivatives in closed form."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close
from torchgp import kernels as K
from torchgp.io.spec import from_spec

LENGTHSCALES = np.array([0.4, 700.0])
NOISES = np.array([0.01, 0.05, 2e-8])
EXACT_CG = tg.solvers.CG(tolerance=1e-12, variance_tolerance=1e-10)


def blocks(a, b, variance=1.3):
    """Between the value and the two derivatives at each row of `a`, and those of `b`."""
    scaled = (a[:, None] - b) / LENGTHSCALES**2
    values = variance * np.exp(-((a[:, None] - b) * scaled).sum(-1) / 2)
    ones = np.ones((len(a), len(b), 1))
    factors = np.concatenate([ones, -scaled], -1)[..., None] * np.concatenate([ones, scaled], -1)[..., None, :]
    factors = factors + np.diag([0, *LENGTHSCALES**-2])
    return (values[..., None, None] * factors).transpose(0, 2, 1, 3).reshape(3 * len(a), 3 * len(b))


def plane(x):
    """The values and derivatives of the basis 1, x₁, x₂."""
    return np.concatenate([np.c_[np.ones(len(x)), x][:, None], np.tile(np.eye(3)[1:], (len(x), 1, 1))], 1).reshape(
        -1, 3
    )


class Reference:
    def __init__(self, x, y, gradients, noises=NOISES, prior=blocks, mean=None):
        self.x = x
        self.prior = prior
        self.mean = mean or (lambda rows: np.tile([np.nanmean(y), 0, 0], len(rows)))
        table = np.c_[y, gradients]
        self.seen = ~np.isnan(table).ravel()
        matrix = prior(x, x) + np.diag(np.broadcast_to(noises, table.shape).ravel())
        self.matrix = matrix[self.seen][:, self.seen]
        self.residual = (table.ravel() - self.mean(x))[self.seen]
        misfit = self.residual @ np.linalg.solve(self.matrix, self.residual)
        self.likelihood = -(misfit + np.linalg.slogdet(2 * np.pi * self.matrix)[1]) / 2

    def at(self, z):
        """The mean (m, 3) and the covariance (3m, 3m)."""
        cross = self.prior(z, self.x)[:, self.seen]
        weights = np.linalg.solve(self.matrix, cross.T).T
        return (self.mean(z) + weights @ self.residual).reshape(-1, 3), self.prior(z, z) - weights @ cross.T


def problem(gaps=True, rows=14):
    random = np.random.default_rng(0)
    x = random.random((rows + 4, 2)) * [1, 1000] + [0, 5000]
    y = 2 + random.normal(size=rows)
    gradients = random.normal(size=(rows, 2)) / LENGTHSCALES
    if gaps:
        x[5] = x[4]
        y[2] = gradients[1] = gradients[3, 0] = gradients[5, 1] = np.nan
    return x[:rows], y, gradients, x[rows:]


def model(**options):
    kernel = K.SquaredExponential(LENGTHSCALES, variance=1.3)
    return tg.GP(**{"kernel": kernel, "noise_variance": NOISES[0], "gradient_noise_variance": NOISES[1:]} | options)


def assert_agrees(posterior, reference, z, tolerance=1e-7):
    mean, covariance = reference.at(z)
    variances = np.diag(covariance).reshape(-1, 3)
    close(posterior.mean(z), mean[:, 0], atol=tolerance)
    close(posterior.predict(z).variance, variances[:, 0], tolerance)
    close(posterior.covariance(z), covariance[::3, ::3], atol=tolerance)
    close(posterior.gradient(z).mean, mean[:, 1:], 10 * tolerance)
    close(posterior.gradient(z).variance, variances[:, 1:], tolerance)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["cholesky", EXACT_CG], ids=["cholesky", "cg"])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_posterior_is_that_of_the_dense_matrix(solver, gaps, tmp_path):
    x, y, gradients, z = problem(gaps)
    first = model().condition(x[:9], y[:9], gradients=gradients[:9], solver=solver)
    first.update(x[9:], y[9:], gradients=gradients[9:]).save(tmp_path / "m.tgp", factor=True)
    posterior = tg.load(tmp_path / "m.tgp")
    reference = Reference(x, y, gradients)
    assert_agrees(pickle.loads(pickle.dumps(posterior)), reference, z)
    close(posterior.predict(z).observed_variance - posterior.predict(z).variance, NOISES[0], 1e-9)
    close(model().log_marginal_likelihood(x, y, gradients=gradients), reference.likelihood, 1e-9)
    if solver == "cholesky":
        close(posterior.log_marginal_likelihood, reference.likelihood, 1e-9)
    left_out = posterior.leave_one_out()
    for row in range(6):
        mean, covariance = Reference(*(np.delete(part, row, 0) for part in (x, y, gradients))).at(x[[row]])
        close(left_out.mean[row], mean[0, 0], 1e-6)
        close(left_out.variance[row], covariance[0, 0], 1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_an_update_may_bring_the_first_gradients_or_none(order):
    x, y, gradients, z = problem(gaps=False)
    first, second = [{"x": x[:7], "y": y[:7]}, {"x": x[7:], "y": y[7:], "gradients": gradients[7:]}][::order]
    posterior = model().condition(**first).update(**second)
    gradients[:7] = np.nan
    assert_agrees(posterior, Reference(x, y, gradients), z)


def test_an_unset_noise_has_the_share_of_the_values():
    x, y, gradients, z = problem()
    posterior = model(gradient_noise_variance=None).condition(x, y, gradients=gradients)
    assert_agrees(posterior, Reference(x, y, gradients, NOISES[0] * np.r_[1, LENGTHSCALES**-2]), z)


def test_known_noise_is_the_values_and_a_weight_the_whole_rows(random):
    x, y, gradients, z = problem()
    known = random.random(len(x))
    weights = random.integers(1, 4, len(x))
    posterior = model().condition(x, y, gradients=gradients, known_noise_variance=known, sample_weight=weights)
    x, y, gradients, known = (np.repeat(part, weights, 0) for part in (x, y, gradients, known))
    reference = Reference(x, y, gradients, NOISES + np.outer(known, [1, 0, 0]))
    assert_agrees(posterior, reference, z)
    close(posterior.log_marginal_likelihood, reference.likelihood, 1e-9)


def test_means_follow_the_chain_rule():
    x, y, gradients, z = problem()
    spread = np.array([1, 1, 1e-7])
    basis = tg.means.Polynomial(1, origin=0.0, mean=0.0, covariance=spread)
    posterior = model(mean=basis).condition(x, y, gradients=gradients)

    def with_plane(a, b):
        return blocks(a, b) + plane(a) * spread @ plane(b).T

    reference = Reference(x, y, gradients, prior=with_plane, mean=lambda rows: np.zeros(3 * len(rows)))
    assert_agrees(posterior, reference, z)
    close(posterior.log_marginal_likelihood, reference.likelihood, 1e-9)

    def wave(rows):
        return np.c_[np.sin(3 * rows[:, 0]), 3 * np.cos(3 * rows[:, 0]), 0 * rows[:, 0]].ravel()

    posterior = model(mean=lambda rows: (3 * rows[:, 0]).sin()).condition(x, y, gradients=gradients)
    assert_agrees(posterior, Reference(x, y, gradients, mean=wave), z)


def test_a_transform_follows_the_chain_rule(tmp_path):
    x, y, gradients, z = problem()
    y[2] = 1.0
    gp = model(transform=tg.transforms.Log())
    given = {"x": x, "y": np.exp(y), "gradients": gradients * np.exp(y)[:, None]}
    gp.condition(**given).save(tmp_path / "m.tgp")
    posterior = tg.load(tmp_path / "m.tgp")
    reference = Reference(x, y, gradients)
    assert_agrees(posterior.latent, reference, z)
    assert_agrees(posterior.latent.update(x[:0], y[:0]), reference, z)
    likelihood = reference.likelihood - y @ (1 + np.isfinite(gradients).sum(1))
    close(posterior.log_marginal_likelihood, likelihood, 1e-9)
    close(gp.log_marginal_likelihood(**given), likelihood, 1e-9)


def test_samples_terms_and_autograd():
    x, y, gradients, z = problem()
    kernel = K.SquaredExponential(LENGTHSCALES, variance=1.0) + K.SquaredExponential(LENGTHSCALES, variance=0.3)
    posterior = model(kernel=kernel).condition(x, y, gradients=gradients)
    mean, covariance = Reference(x, y, gradients).at(z)
    first, second, trend = posterior.terms(z)
    close(first.mean + second.mean + trend.mean, mean[:, 0], 1e-7)
    close(0.3 * first.mean, second.mean, 1e-7)
    errors = (posterior.sample_functions(2000, seed=0, features=64)(z).numpy() - mean[:, 0]) / np.diag(covariance)[
        ::3
    ] ** 0.5
    close(errors.mean(0), 0, atol=0.15)
    close(errors.std(0), 1, atol=0.15)
    rows = torch.tensor(z, requires_grad=True)
    close(torch.autograd.grad(posterior.mean(rows).sum(), rows)[0], mean[:, 1:], 1e-6)
    with torch.inference_mode():
        close(posterior.predict(z).mean, mean[:, 0], 1e-7)
        close(posterior.gradient(z).mean, mean[:, 1:], 1e-6)


KERNELS = {
    "Matern 3/2": lambda: K.Matern([0.5, 0.8], nu=1.5),
    "Matern 5/2": lambda: K.Matern(0.5, loadings=[[1.0], [0.5]]),
    "Matern 2.2": lambda: K.Matern(0.5, nu=2.2),
    "product": lambda: K.RationalQuadratic(0.5, columns=0) * K.Periodic(period=0.7, columns=1) + K.Linear(),
    "polynomial": lambda: K.Polynomial(degree=3),
}


@pytest.mark.parametrize("name", KERNELS)
def test_any_smooth_kernel_is_the_limit_of_differences(name, random):
    x, z = random.random((6, 2)), random.random((3, 2))
    table = random.normal(size=(6, 3))
    gp = tg.GP(KERNELS[name](), mean=0.0, noise_variance=0.1, gradient_noise_variance=0.1)
    step = 2e-5
    offsets = np.array([[0, 0], [step, 0], [-step, 0], [0, step], [0, -step]])
    stencil = np.array([[2 * step, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, -1]]) / (2 * step)

    def by_differences(a, b):
        matrix = gp.kernel(*((rows[:, None] + offsets).reshape(-1, 2) for rows in (a, b))).to_dense().detach().numpy()
        return np.kron(np.eye(len(a)), stencil) @ matrix @ np.kron(np.eye(len(b)), stencil).T

    reference = Reference(x, table[:, 0], table[:, 1:], 0.1, by_differences, lambda rows: np.zeros(3 * len(rows)))
    assert_agrees(gp.condition(x, table[:, 0], gradients=table[:, 1:]), reference, z, 2e-3)
    gp.gradient_noise_variance = [0.1, 0.2]
    inputs = torch.tensor(x, requires_grad=True), *(raw for raw in gp.parameters() if raw.requires_grad)
    assert torch.autograd.gradcheck(
        lambda rows, *_: gp.log_marginal_likelihood(rows, table[:, 0], gradients=table[:, 1:]), inputs, fast_mode=True
    )


def waves(random, rows):
    x = random.random((rows, 3)) * [1, 1, 50]
    angle = 5 * x[:, 0] + 0.06 * x[:, 2]
    return x, np.sin(angle) + x[:, 1] ** 2, np.c_[5 * np.cos(angle), 2 * x[:, 1], 0.06 * np.cos(angle)]


def test_a_fit_gains_from_gradients_and_learns_their_noise(random):
    x, y, gradients = waves(random, 25)
    z, truth, _ = waves(random, 200)
    gradients[:, 1] += 0.5 * random.normal(size=25)
    gp = tg.GP()
    posterior = gp.fit(x, y, gradients=gradients)
    close(gp.gradient_noise_variance[1], 0.25, 0.5)
    assert gp.gradient_noise_variance[0] < 1e-3
    assert tg.metrics.rmse(truth, posterior.mean(z)) < 0.4 * tg.metrics.rmse(truth, tg.GP().fit(x, y).mean(z))
    fresh = tg.GP()
    fresh.load_state_dict(gp.state_dict())
    pasted = from_spec({"type": "GP"} | {key: value for key, value in posterior.spec.items() if key != "training"})
    for other in fresh, pasted:
        close(other.condition(x, y, gradients=gradients).mean(z), posterior.mean(z), atol=1e-5)


@pytest.mark.slow
def test_later_fits_and_one_that_finishes_on_more_rows(random, monkeypatch):
    monkeypatch.setattr("torchgp.training.gradients._FOR_STARTS", 60)
    monkeypatch.setattr("torchgp.training.gradients._FOR_FINISH", 100)
    x, y, gradients = waves(random, 40)
    z, truth, _ = waves(random, 100)
    gp = tg.GP(transform=tg.transforms.BoxCox())
    for given in gradients, None, gradients:
        posterior = gp.fit(x, np.exp(y), gradients=None if given is None else given * np.exp(y)[:, None])
        assert gp.transform.power < 0.3
    assert posterior.history.objective == "exact with gradients, on 25 of 40 rows"
    assert tg.metrics.rmse(truth, posterior.mean(z).log()) < 0.03
    assert "gradient_noise_variance[2]" in posterior.summary().index


def test_a_frames_gradients_go_by_name():
    x, y, gradients, z = problem()
    gradients[:, 0] = np.nan
    frame = pd.DataFrame({"steel": "mild", "gap": x[:, 0], "load": x[:, 1]})
    frame.loc[:4, "steel"] = "hard"
    gp = model(kernel=K.SquaredExponential(LENGTHSCALES, variance=1.3, columns=["gap", "load"]))
    gp.gradient_noise_variance = NOISES[2]
    later = pd.DataFrame({"load": z[:, 1], "gap": z[:, 0], "steel": "mild"})
    for given in pd.DataFrame({"load": gradients[:, 1]}), np.c_[np.full(len(x), np.nan), gradients]:
        close(gp.condition(frame, y, gradients=given).mean(later), Reference(x, y, gradients).at(z)[0][:, 0], 1e-7)
    with pytest.raises(tg.InputError, match=r"'steel'.*row 0.*no plain number"):
        gp.condition(frame, y, gradients=np.ones((len(x), 3)))
    with pytest.raises(tg.InputError, match="x lacks: lode"):
        gp.condition(frame, y, gradients=pd.DataFrame(gradients, columns=["gap", "lode"]))


class Rooted(K.Kernel):
    """Matern 5/2, in a form whose second derivative autograd misses at distance 0."""

    derivatives = 2

    def evaluate(self, x1, x2):
        r = (5 * (x1[:, None] - x2).square().sum(-1)).clamp(min=1e-30).sqrt()
        return (1 + r + r**2 / 3) * (-r).exp()


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"kernel": K.Matern(nu=0.5)}, {}, "have no derivative"),
        ({"kernel": Rooted()}, {}, "Autograd misses"),
        ({"kernel": K.Matern(columns=0), "gradient_noise_variance": None}, {}, "does not vary along column 1"),
        ({"gradient_noise_variance": [1, 2, 3]}, {}, "has 3 values, but x has 2"),
        ({"noise": tg.noise.StudentT()}, {}, "gradients cannot go with noise.StudentT"),
        ({"transform": tg.transforms.SinhArcsinh()}, {}, "Row 2 has gradients but no y"),
        ({}, {"y": np.ones((14, 2))}, "of one output"),
        ({}, {"gradients": np.ones((14, 3))}, "14 rows x 2 columns"),
        ({}, {"gradients": np.where(np.arange(28).reshape(14, 2) == 9, np.inf, 0)}, "row 4, column 1"),
        ({}, {"approximation": "vecchia"}, "no approximation"),
        ({}, {"solver": "state-space"}, "does not apply"),
    ],
)
def test_what_does_not_suit_is_refused(options, keywords, message):
    x, y, gradients, _ = problem()
    with pytest.raises(tg.InputError, match=message):
        model(**options).condition(**{"x": x, "y": y, "gradients": gradients} | keywords)


def test_the_gradients_of_a_row_without_weight_take_no_part_in_a_fit():
    x = np.linspace(0, 1, 7)
    slopes = np.r_[4 * np.cos(4 * x[:-1]), 1e6]
    options = {"training": tg.Training(steps=5, search=False)}
    weighted = tg.GP().fit(x, np.sin(4 * x), gradients=slopes, sample_weight=x < 1, **options)
    without = tg.GP().fit(x[:-1], np.sin(4 * x[:-1]), gradients=slopes[:-1], **options)
    np.testing.assert_allclose(
        weighted.gp.gradient_noise_variance.detach(), without.gp.gradient_noise_variance.detach()
    )
