"""Correlated outputs at given hyperparameters, against one dense Kronecker matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchgp as tg
from tests.reference import close, linear, matern, se
from torchgp import kernels as K
from torchgp.io.spec import from_spec
from torchgp.solvers import rotation

B = np.array([[1.0, -0.7, 0.4], [-0.7, 1.5, 0.1], [0.4, 0.1, 0.8]])
LOW = np.outer([1, -2, 0.5], [1, -2, 0.5])
R = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
NOISE, UNITS = np.array([0.05, 0.2, 0.01]), np.array([1e-6, 1, 1e7])
EXACT_CG = tg.solvers.CG(tolerance=1e-11, variance_tolerance=1e-10)


@pytest.fixture(autouse=True)
def rotate_few_rows_too(monkeypatch):
    monkeypatch.setattr(rotation, "_FEW_PAIRS", 0)


class Reference:
    def __init__(self, terms, noise, x, y, known=0.0, basis=None):
        self.terms, self.x, self.y, self.seen = terms, x, y, ~np.isnan(y).ravel()
        self.noise = np.kron(np.eye(len(x)), noise) + np.diag(np.repeat(np.broadcast_to(known, len(x)), 3))
        self.centre, self.basis = np.nanmean(y, 0) * (basis is None), basis
        self.whole = self.prior(x, x) + self.noise
        self.matrix, residual = self.whole[self.seen][:, self.seen], (y - self.centre).ravel()[self.seen]
        self.alpha = np.linalg.solve(self.matrix, residual)
        self.likelihood = -(residual @ self.alpha + np.linalg.slogdet(2 * np.pi * self.matrix)[1]) / 2

    def prior(self, a, b):
        own = sum(np.kron(kernel(a, b), matrix) for kernel, matrix in self.terms)
        return own if self.basis is None else own + np.kron(self.basis(a) @ self.basis(b).T, np.eye(3))

    def given(self, cross, prior):
        cross = cross[:, self.seen]
        return (cross @ self.alpha).reshape(-1, 3) + self.centre, prior - cross @ np.linalg.solve(self.matrix, cross.T)

    def at(self, z):
        return self.given(self.prior(z, self.x), self.prior(z, z))


def problem(gaps, columns=2, rows=40):
    random = np.random.default_rng(0)
    x, y = random.random((rows, columns)), random.normal(size=(rows, 3)) + np.array([3, -1, 0])
    if gaps == "replicates":
        x[-6:] = x[:6]
    elif gaps:
        y[random.random(y.shape) < 0.2], y[x[:, 0] > 0.6, 1], y[3] = np.nan, np.nan, np.nan
        x[-2:] = x[:2]
    return x, y, random.random((4, columns))


def case(name):
    """The model, and its terms and noise for the reference."""
    one, other, diagonal = matern(2.5, 0.4, 1.3), se(0.1, 0.5), np.diag(NOISE)
    both, shared = (
        K.Matern(0.4, variance=1.3) + K.SquaredExponential(0.1, variance=0.5),
        np.sqrt(np.outer(NOISE, NOISE)) * R,
    )
    options, terms, noise = {
        "full": ({}, [(one, B)], diagonal),
        "one noise": ({"noise_variance": 0.1}, [(one, B)], 0.1 * np.eye(3)),
        "rank one": ({"output_covariance": LOW}, [(one, LOW)], diagonal),
        "equal eigenvalues": (
            {"output_covariance": np.eye(3), "noise_variance": 0.1},
            [(one, np.eye(3))],
            0.1 * np.eye(3),
        ),
        "shared noise": ({"noise_correlation": R}, [(one, B)], shared),
        "sum": ({"kernel": both}, [(one, B), (other, B)], diagonal),
        "each term": (
            {"kernel": both, "output_covariance": [B, LOW], "noise_correlation": R},
            [(one, B), (other, LOW)],
            shared,
        ),
    }[name]
    defaults = {"kernel": K.Matern(0.4, variance=1.3), "output_covariance": B, "noise_variance": NOISE}
    return tg.GP(**defaults | options), terms, noise


CASES = ["full", "one noise", "rank one", "equal eigenvalues", "shared noise", "sum", "each term"]
every_case = pytest.mark.parametrize("name", CASES)
three_cases = pytest.mark.parametrize("name", ["full", "shared noise", "each term"])
with_and_without_gaps = pytest.mark.parametrize("gaps", [False, True, "replicates"])


def assert_agrees(posterior, reference, z, noise, tolerance=1e-8):
    (mean, covariance), found, joint = reference.at(z), posterior.predict(z), posterior.joint(z, observed=True)
    close(found.mean, mean, atol=tolerance)
    close(posterior.mean(z), mean, atol=tolerance)
    close(found.variance, np.diag(covariance).reshape(-1, 3), tolerance)
    close(found.observed_variance - found.variance, np.tile(np.diag(noise), (len(z), 1)), tolerance)
    close(joint.mean, mean.ravel(), atol=tolerance)
    close(joint.covariance_matrix, covariance + np.kron(np.eye(len(z)), noise), atol=tolerance)
    close(posterior.covariance(z), np.stack([covariance[t::3, t::3] for t in range(3)], -1), atol=tolerance)


@every_case
@with_and_without_gaps
@pytest.mark.parametrize("solver", ["cholesky", EXACT_CG], ids=["cholesky", "cg"])
def test_the_posterior_is_that_of_the_kronecker_matrix(name, gaps, solver):
    (gp, terms, noise), (x, y, z) = case(name), problem(gaps)
    posterior, reference = gp.condition(x, y, solver=solver), Reference(terms, noise, x, y)
    assert_agrees(posterior, reference, z, noise)
    assert ("outputs" in posterior.report.details) == (gaps is not True and name != "each term")
    assert posterior.report.residual < 1e-9
    if solver == "cholesky":
        close(posterior.log_marginal_likelihood, reference.likelihood, 1e-10)
        close(gp.log_marginal_likelihood(x, y), reference.likelihood, 1e-10)


@every_case
@with_and_without_gaps
def test_the_likelihoods_gradient_matches_differences(name, gaps):
    gp, (x, y, _) = case(name)[0], problem(gaps)
    gp.log_marginal_likelihood(x, y).backward()
    for tensor in (one for one in gp.parameters() if one.requires_grad):
        direction, values = torch.from_numpy(np.random.default_rng(1).normal(size=tensor.shape)), []
        with torch.no_grad():
            for step in 1e-6, -2e-6, 1e-6:
                tensor += step * direction
                values.append(gp.log_marginal_likelihood(x, y))
        close((tensor.grad * direction).sum(), (values[0] - values[1]) / 2e-6, 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("solver", "kernel", "formula"),
    [
        ("state-space", K.Matern(0.3, nu=1.5), matern(1.5, 0.3)),
        ("low-rank", K.Linear(2.0) + K.Constant(1.0), lambda a, b: linear(2.0)(a, b) + 1),
        (tg.solvers.Cholesky("mixed"), K.Matern(0.3), matern(2.5, 0.3)),
    ],
)
def test_complete_outputs_take_the_solvers_of_one(solver, kernel, formula, tmp_path):
    (x, y, z), noise = problem(False, columns=1, rows=60), np.sqrt(np.outer(NOISE, NOISE)) * R
    gp = tg.GP(kernel, output_covariance=B, noise_variance=NOISE, noise_correlation=R)
    reference, tolerance = Reference([(formula, B)], noise, x, y), 1e-8 if isinstance(solver, str) else 1e-3
    gp.condition(x, y, solver=solver).save(tmp_path / "m.tgp", factor=True)
    assert_agrees(tg.load(tmp_path / "m.tgp"), reference, z, noise, tolerance)
    wanted = [one for one in gp.parameters() if one.requires_grad]
    gradients = (
        torch.autograd.grad(gp.log_marginal_likelihood(x, y, solver=one), wanted) for one in (solver, "cholesky")
    )
    for found, expected in zip(*gradients, strict=True):
        close(found, expected, 1e-7, 1e-7)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("solver", ["cholesky", EXACT_CG], ids=["cholesky", "cg"])
def test_units_do_not_matter(gaps, solver):
    (_, terms, noise), (x, y, z) = case("shared noise"), problem(gaps)
    options = {"output_covariance": B * np.outer(UNITS, UNITS), "noise_variance": NOISE * UNITS**2}
    posterior = tg.GP(K.Matern(0.4, variance=1.3), noise_correlation=R, **options).condition(
        x, y * UNITS, solver=solver
    )
    (mean, covariance), found = Reference(terms, noise, x, y).at(z), posterior.predict(z)
    close(found.mean.numpy() / UNITS, mean, atol=1e-8)
    close(found.variance.numpy() / UNITS**2, np.diag(covariance).reshape(-1, 3), 1e-8)


def test_a_slope_on_unix_times_costs_no_digits():
    x, y, z = problem(False, columns=1)
    found = []
    for origin, slope in (0.0, K.Linear(1e8) + K.Constant(1e8)), (1.7e9, K.Linear(1e8) + K.Constant(1e28)):
        gp = tg.GP(K.Matern(100.0) + slope, output_covariance=B, noise_variance=NOISE)
        found.append(gp.condition((x * 256).round() + origin, y, solver="cholesky").predict((z * 256).round() + origin))
    close(found[1].mean, found[0].mean, atol=1e-5)
    close(found[1].variance, found[0].variance, 1e-5)


@three_cases
@with_and_without_gaps
def test_leaving_out_a_row_and_filling_gaps(name, gaps):
    (gp, terms, noise), (x, y, _) = case(name), problem(gaps)
    posterior, reference = gp.condition(x, y), Reference(terms, noise, x, y)
    left_out, filled = posterior.leave_one_out(), posterior.impute()
    for row in range(8):
        mean, covariance = Reference(terms, noise, np.delete(x, row, 0), np.delete(y, row, 0)).at(x[[row]])
        close(left_out.mean[row], mean[0], atol=1e-8)
        close(left_out.variance[row], np.diag(covariance), 1e-8)
    mean, covariance = reference.given(reference.whole, reference.whole)
    close(filled.mean, mean, atol=1e-8)
    close(filled.observed_variance, np.diag(covariance).reshape(-1, 3), atol=1e-8)


@three_cases
@with_and_without_gaps
def test_degrees_of_freedom_are_the_slopes_of_the_fitted_values(name, gaps):
    (gp, terms, noise), (x, y, _) = case(name), problem(gaps, rows=14)
    slopes, fitted = np.zeros(3), Reference(terms, noise, x, y).at(x)[0]
    for row, output in np.argwhere(~np.isnan(y)):
        moved = y.copy()
        moved[row, output] += 1
        slopes[output] += (Reference(terms, noise, x, moved).at(x)[0] - fitted)[row, output]
    close(gp.condition(x, y).degrees_of_freedom(), slopes, 1e-8)


@three_cases
@with_and_without_gaps
def test_updates_files_specs_and_single_outputs(name, gaps, tmp_path):
    (gp, terms, noise), (x, y, z) = case(name), problem(gaps)
    posterior, reference = gp.condition(x[:35], y[:35]).update(x[35:], y[35:]), Reference(terms, noise, x, y)
    posterior.save(tmp_path / "m.tgp")
    fresh = tg.GP(case(name)[0].kernel)
    fresh.load_state_dict(gp.state_dict())
    pasted = from_spec({"type": "GP"} | {key: own for key, own in posterior.spec.items() if key != "training"})
    for one in (
        tg.load(tmp_path / "m.tgp"),
        pickle.loads(pickle.dumps(posterior)),
        *(m.condition(x, y) for m in (fresh, pasted)),
    ):
        assert_agrees(one, reference, z, noise)
    (mean, covariance), second = reference.at(z), posterior.output(1)
    close(second.mean(z), mean[:, 1], atol=1e-8)
    close(second.joint(z).covariance_matrix, covariance[1::3, 1::3], atol=1e-8)
    with pytest.raises(tg.InputError, match="all the correlated outputs"):
        second.update(z, mean[:, 1])


@pytest.mark.parametrize("gaps", [False, True])
def test_samples_have_the_joint_covariance(gaps):
    (gp, terms, noise), (x, y, z) = case("shared noise"), problem(gaps)
    posterior, reference = gp.condition(x, y), Reference(terms, noise, x, y)
    each = [
        (posterior.sample(z, 4000, seed=0), *reference.at(z)),
        (posterior.sample_functions(4000, seed=0, features=64)(z), *reference.at(z)),
        (gp.sample(z, 4000, seed=0), np.zeros((4, 3)), reference.prior(z, z)),
    ]
    for draws, mean, covariance in each:
        sizes = np.sqrt(np.diag(covariance))
        errors = (draws.numpy() - mean).reshape(4000, -1) / sizes
        close(errors.T @ errors / 4000, covariance / np.outer(sizes, sizes), atol=0.12)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", ["sum", "each term"])
def test_terms_and_gradients(name, gaps):
    (gp, terms, noise), (x, y, z) = case(name), problem(gaps)
    posterior, reference = gp.condition(x, y), Reference(terms, noise, x, y)
    *found, trend = posterior.terms(z)
    close(trend.mean, np.tile(reference.centre, (4, 1)), 1e-12)
    for term, (kernel, matrix) in zip(found, terms, strict=True):
        mean, covariance = reference.given(np.kron(kernel(z, x), matrix), np.kron(kernel(z, z), matrix))
        close(term.mean, mean - reference.centre, atol=1e-8)
        close(term.variance, np.diag(covariance).reshape(-1, 3), 1e-8)
    slopes, step = posterior.gradient(z), np.array([0, 2e-5])
    (mean, covariance), difference = reference.at(np.r_[z + step, z - step]), np.kron([1, -1], np.eye(12)) / 4e-5
    close(slopes.mean[:, 1], (difference @ mean.ravel()).reshape(4, 3), atol=1e-5)
    close(slopes.variance[:, 1], np.diag(difference @ covariance @ difference.T).reshape(4, 3), 1e-4)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_basis_known_noise_and_a_transform(gaps, tmp_path):
    (_, terms, noise), (x, y, z) = case("shared noise"), problem(gaps)
    options = {"output_covariance": B, "noise_variance": NOISE, "noise_correlation": R}
    kernel, plane = K.Matern(0.4, variance=1.3), tg.means.Polynomial(1, origin=0.0, covariance=1.0)
    posterior = tg.GP(kernel, mean=plane, **options).condition(x, y)
    reference = Reference(terms, noise, x, y, basis=lambda rows: np.c_[np.ones(len(rows)), rows])
    assert_agrees(posterior, reference, z, noise)
    close(posterior.log_marginal_likelihood, reference.likelihood, 1e-10)
    cross = np.kron(np.c_[np.ones(len(x)), x].T, np.eye(3))
    mean, covariance = reference.given(cross, np.eye(9))
    close(posterior.coefficients.mean, mean, atol=1e-8)
    close(posterior.coefficients.covariance[..., 2], covariance[2::3, 2::3], atol=1e-8)

    posterior = tg.GP(kernel, **options).condition(x, y, known_noise_variance=x[:, 0])
    assert_agrees(posterior, Reference(terms, noise, x, y, known=x[:, 0]), z, noise)

    posterior = tg.GP(kernel, transform=tg.transforms.Log(), **options).condition(x, np.exp(y))
    reference = Reference(terms, noise, x, y)
    assert_agrees(posterior.latent, reference, z, noise)
    for one in posterior, posterior.latent:
        one.save(tmp_path / "m.tgp")
        assert_agrees(tg.load(tmp_path / "m.tgp").latent, reference, z, noise)
    close(posterior.predict(z).quantile(0.5), np.exp(reference.at(z)[0]), 1e-8)
    close(posterior.log_marginal_likelihood, reference.likelihood - np.nansum(y), 1e-10)


def test_an_output_that_is_seen_once_follows_the_others():
    (gp, terms, noise), (x, y, z) = case("full"), problem(False)
    y[1:, 2] = np.nan
    assert_agrees(gp.condition(x, y), Reference(terms, noise, x, y), z, noise)


def test_the_plan_is_for_three_small_problems():
    x = np.random.default_rng(0).random((3000, 2))
    one = tg.GP(K.Matern(0.4), noise_variance=0.1).plan(x, solver="cholesky")
    assert case("full")[0].plan(x, solver="cholesky").memory == pytest.approx(3 * one.memory)


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        ({"output_covariance": [[1, 2], [2, 1]]}, {}, "negative eigenvalue"),
        ({"output_covariance": [[1, 0.5], [0, 1]]}, {}, "symmetric"),
        ({"output_covariance": [1, 2, 3]}, {}, "square matrix"),
        ({"output_covariance": "full"}, {}, "'each-term' or True"),
        ({"output_covariance": np.eye(2)}, {}, "is for 2 outputs, but y has 3"),
        ({"output_covariance": [B, B]}, {}, "2 matrices, but the kernel has 1"),
        ({"output_covariance": True}, {}, "output_covariance is not set"),
        ({"output_covariance": None}, {}, "one number, unless outputs are correlated"),
        ({"noise_correlation": B}, {}, "ones on its diagonal"),
        ({"noise_variance": [1, 2]}, {}, "noise_variance is for 2 outputs"),
        ({"noise": tg.noise.StudentT()}, {}, "cannot go with noise.StudentT"),
        ({"bounds": {"output_covariance": (0, 9)}}, {}, "no bounds"),
        ({}, {"approximation": "vecchia"}, "no approximation"),
    ],
)
def test_what_does_not_fit_is_refused(options, keywords, message):
    with pytest.raises(tg.InputError, match=message):
        tg.GP(**{"output_covariance": B, "noise_variance": NOISE} | options).condition(*problem(False)[:2], **keywords)


def test_an_output_that_is_never_seen_is_named():
    x, y, _ = problem(False)
    with pytest.raises(tg.InputError, match="output 'Cd'"):
        tg.GP().fit(x, pd.DataFrame(y, columns=["Ni", "Cd", "Zn"]).assign(Cd=np.nan), outputs="correlated")


def test_units_follow_each_terms_own_variance():
    x, kernel = np.linspace(0, 10, 30), K.Matern(1.0) + K.Matern(4.0, variance=1e18)
    gp = tg.GP(kernel, mean=0, output_covariance=[np.diag([1, 0]), np.diag([0, 1])], noise_variance=[0.01, 1e16])
    posterior, twice = gp.condition(x, np.outer(np.sin(x), [1, 1e9])), np.tile(x[:5] + 0.1, 2)
    expected = tg.GP(K.Matern(1.0), mean=0, noise_variance=0.01).condition(x, np.sin(x)).predict(twice).variance
    close(posterior.sample(twice, 8000, seed=0)[..., 0].var(0), expected.numpy(), rtol=0.07)


def test_an_update_with_a_gap_leaves_a_solver_that_cannot_take_one():
    x, gp = np.linspace(0, 10, 31), tg.GP(output_covariance=[[1, 0.5], [0.5, 1]], noise_variance=0.01)
    y = np.stack([np.sin(x), np.where(x < 10, np.cos(x), np.nan)], 1)
    updated = gp.condition(x[:30], y[:30], solver="state-space").update(x[30:], y[30:])
    assert "does not apply with the new rows" in updated.report.reason
    close(updated.predict(x).variance, gp.condition(x, y).predict(x).variance.numpy(), rtol=1e-9)
    with pytest.raises(tg.InputError, match="no gaps"):
        gp.condition(x, y, solver="state-space")


@pytest.mark.parametrize("method", ["plan", "sample"])
def test_heavy_tails_are_refused_without_targets_too(method):
    gp = tg.GP(noise=tg.noise.StudentT(), noise_variance=0.1, output_covariance=np.eye(2))
    with pytest.raises(tg.InputError, match=r"cannot go with noise\.StudentT"):
        getattr(gp, method)([0.0, 1.0])
