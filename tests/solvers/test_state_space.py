"""The state-space solver against dense NumPy."""

import copy
import functools
import pickle

import mpmath
import numpy as np
import pytest
import torch

import torchgp as tg
from tests.reference import Dense, close, distance, linear, matern, oscillator, rows
from torchgp import kernels as K
from torchgp.solvers.state_space import chain

STATES = {"solver": "state-space"}


def random_kernel(random, start=0.0):
    """A sum of products, and its formula."""

    def leaf(kind):
        size, length, other = random.uniform(0.5, 2, 3)
        nu, quality = random.choice([0.5, 1.5, 2.5]), 10 ** random.uniform(-1.5, 1.5)
        return [
            (K.Matern(length, nu=nu, variance=size), matern(nu, length, size)),
            (K.Oscillator(length, quality=quality, variance=size), oscillator(length, quality, size)),
            (K.Cosine(length, variance=size), lambda a, b: size * np.cos(2 * np.pi * distance(a, b, length))),
            (
                K.Wiener(start=start, variance=size / 9),
                lambda a, b: size / 9 * (np.minimum(rows(a), rows(b).T) - start),
            ),
            (K.Constant(size), lambda a, b: size + 0 * distance(a, b, 1)),
            (K.Linear(size / (9 + start) ** 2), linear(size / (9 + start) ** 2)),
            (
                K.Periodic(other, period=length, variance=size),
                lambda a, b: size * np.exp(-2 * (np.sin(np.pi * distance(a, b, length)) / other) ** 2),
            ),
        ][kind]

    terms = [[leaf(kind) for kind in random.choice(7, count, replace=False)] for count in random.integers(1, 3, 3)]
    terms[0].append(leaf(random.integers(2)))
    formulas = [lambda a, b, term=term: np.prod([formula(a, b) for _, formula in term], 0) for term in terms]
    kernel = K.Sum([K.Product([part for part, _ in term]) for term in terms])
    return kernel, lambda a, b: sum(formula(a, b) for formula in formulas), formulas


def series(random, count=150, extent=12.0):
    x = 1 + extent * random.random(count)
    return x, np.sin(x) + 0.3 * random.normal(size=count)


def agrees(posterior, dense, y, z, tolerance=1e-8):
    assert posterior.report.solver == "state-space"
    prediction, left_out, inverse = posterior.predict(z), posterior.leave_one_out(), np.linalg.inv(dense.matrix)
    close(posterior.log_marginal_likelihood, dense.likelihood, rtol=tolerance)
    close(prediction.mean, dense.mean(z), atol=tolerance)
    close(prediction.variance, dense.variance(z), rtol=tolerance, atol=1e-13)
    close(posterior.covariance(z), dense.covariance(z), rtol=tolerance, atol=tolerance)
    close(left_out.mean, y - dense.alpha / np.diag(inverse), atol=tolerance)
    close(left_out.observed_variance, 1 / np.diag(inverse), rtol=tolerance)


@pytest.mark.parametrize("seed", range(24))
def test_random_kernels_on_unsorted_and_tied_times(seed):
    random, start = np.random.default_rng(seed), [0.0, 1.7e9][seed % 2]
    (kernel, formula, terms), (x, y) = random_kernel(random, start), series(random)
    x[100:110], x[110:120] = x[: 10 * (seed % 3 == 0)].tolist() or x[100:110], x[10:20] + 1e-9
    x, known = x + start, 0.1 * random.random(len(x))
    z = np.r_[start + random.permutation(np.r_[0.2, 0.5, 14, 15, 1 + 12 * random.random(30)]), x[:3], x[0]]
    gp, dense = tg.GP(kernel, mean=0.1, noise_variance=0.02), Dense(formula, x, y, 0.02 + known, 0.1)
    first = gp.condition(x[:105], y[:105], known_noise_variance=known[:105], **STATES)
    agrees(posterior := first.update(x[105:], y[105:], known_noise_variance=known[105:]), dense, y, z)
    assert posterior.report.residual < 1e-10
    for term, own in zip(posterior.terms(z), terms, strict=False):
        close(term.mean, own(z, x) @ dense.alpha, atol=1e-8)
        close(term.variance, np.diag(own(z, z) - own(z, x) @ np.linalg.solve(dense.matrix, own(x, z))), atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_gradients_are_those_of_the_dense_solver(seed):
    def gradient(solver):
        inputs, targets, known = (torch.tensor(one, requires_grad=True) for one in (x, np.c_[y, y**2], 0.1 * x))
        value = gp.log_marginal_likelihood(inputs, targets, known_noise_variance=known, solver=solver)
        leaves = [inputs, targets, known, *(one for one in gp.parameters() if one.requires_grad)]
        return torch.cat([part.flatten() for part in torch.autograd.grad(value, leaves)])

    random = np.random.default_rng(seed)
    x, y = series(random, random.integers(1, 200))
    gp = tg.GP(random_kernel(random)[0], mean=[0.0, tg.means.Polynomial(1)][seed % 2], noise_variance=0.05)
    close(gradient("state-space"), gradient("cholesky").numpy(), rtol=1e-8, atol=1e-8)


def test_gradient_is_the_slope_of_the_numpy_likelihood(random):
    def likelihood(logs):
        period, quality, length, noise = np.exp(logs) * [2, 3, 5, 0.1]
        return Dense(lambda a, b: oscillator(period, quality)(a, b) * matern(1.5, length)(a, b), x, y, noise).likelihood

    x, y = series(random)
    gp = tg.GP((wave := K.Oscillator(2, quality=3)) * (decay := K.Matern(5.0, nu=1.5)), noise_variance=0.1)
    gp.log_marginal_likelihood(x, y, **STATES).backward()
    owners = (wave, "period"), (wave, "quality"), (decay, "lengthscale"), (gp, "noise_variance")
    for (owner, name), step in zip(owners, 1e-5 * np.eye(4), strict=True):
        close(owner.hyperparameters[name].raw.grad, (likelihood(step) - likelihood(-step)) / 2e-5, rtol=1e-7)


PLAIN = {
    **{f"Matern {nu}": (K.Matern(1.0, nu=nu), matern(nu)) for nu in (0.5, 1.5, 2.5)},
    **{f"Oscillator {quality}": (K.Oscillator(4, quality=quality), oscillator(4, quality)) for quality in (0.01, 5)},
    "sum": (K.Matern(1.0, nu=0.5) + K.Matern(3.0), lambda a, b: matern(0.5)(a, b) + matern(2.5, 3.0)(a, b)),
}


@pytest.mark.parametrize("name", PLAIN)
def test_gaps_of_a_million_lengthscales_and_steps_of_a_billionth(name, random):
    x = np.cumsum(random.choice([1e-9, 0.3, 1e6], 200, p=[0.45, 0.45, 0.1]))
    y, z = random.normal(size=200), np.r_[-1e9, x[::7] + 0.1, x[::9] + 5e-10, 1e12]
    posterior = tg.GP(PLAIN[name][0], mean=0, noise_variance=1e-3).condition(x, y, **STATES)
    agrees(posterior, Dense(PLAIN[name][1], x, y, 1e-3, 0), y, z)


@pytest.mark.parametrize("name", PLAIN)
def test_zero_noise(name, random):
    x = random.permutation(np.cumsum(random.uniform(0.5, 1, 80)))
    y, z = np.sin(x), np.r_[-2, x[:20] + 0.2, x[:3], 99]
    posterior = tg.GP(PLAIN[name][0], mean=0, noise_variance=0).condition(x, y, **STATES)
    assert posterior.report.jitter == 0
    agrees(posterior, Dense(PLAIN[name][1], x, y, 0, 0), y, z)


def test_variances_keep_their_digits_beside_nearly_tied_exact_rows():
    x, z = np.array([0, 1, 1 + 1e-11, 2, 2 + 1e-11, 2 + 2e-11, 3]), np.array([-1, 0.5, 1.5, 2.5])
    posterior = tg.GP(PLAIN["sum"][0], noise_variance=0).condition(x, np.sin(x), **STATES)
    close(posterior.predict(z).variance, Dense(PLAIN["sum"][1], x[[0, 1, 3, 6]], x[:4], 0).variance(z), rtol=1e-8)


def test_singular_matrix_gets_jitter_and_says_so():
    x = np.linspace(0, 1e-3, 500)
    posterior = tg.GP(K.Matern(1.0), noise_variance=0).condition(x, np.sin(x), **STATES)
    assert 0 < posterior.report.jitter <= 1e-10
    close(posterior.mean(x[:-1] + 1e-6), np.sin(x[:-1] + 1e-6), atol=1e-8)


@pytest.mark.parametrize("quality", [1e-4, 0.3, 0.49999, 0.5 - 1e-6, 0.5 - 1e-13, 0.5, 0.5 + 1e-9, 0.50001, 1e5])
def test_oscillator_and_its_slope_are_right_through_critical_damping(quality):
    def exact(quality, lag):
        damping, z = 1 / (2 * quality), 2 * mpmath.pi * lag / 3
        root = mpmath.sqrt(1 - damping**2 + 0j)
        return (mpmath.exp(-damping * z) * (mpmath.cos(root * z) + damping * z * mpmath.sinc(root * z))).real

    kernel = K.Oscillator(3, quality=quality)
    for lag in 0, 1e-9, 0.4, 7, 60:
        value = kernel([lag], [0.0]).to_dense().sum()
        (slope,) = torch.autograd.grad(value, kernel.hyperparameters["quality"].raw)
        with mpmath.workdps(50):
            close(value, float(exact(mpmath.mpf(quality), lag)), atol=1e-13)
            close(slope, float(quality * mpmath.diff(functools.partial(exact, lag=lag), quality)), atol=1e-9)


def test_critically_damped_oscillator_is_matern(random):
    (x, y), kernel = series(random), K.Oscillator(3, quality=0.5)
    dense = Dense(matern(1.5, 3**0.5 * 3 / (2 * np.pi)), x, y, 0.1, 0)
    agrees(tg.GP(kernel, mean=0, noise_variance=0.1).condition(x, y, **STATES), dense, y, x[:9] + 0.1)


@pytest.mark.parametrize("quality", [0.1, 0.5, 8])
def test_oscillator_spectrum_and_upcrossings(quality):
    kernel, lags = K.Oscillator(2, quality=quality, variance=3), np.linspace(0, 150, 300_001)
    values, frequencies = kernel(lags, [0.0]).to_dense().detach().numpy()[:, 0], np.array([0, 0.3, 0.5, 2])
    integrand = values * np.cos(2 * np.pi * frequencies[:, None] * lags)
    close(
        tg.analysis.spectral_density(kernel, frequencies), (integrand[:, 1:] + integrand[:, :-1]).sum(1) * lags[1], 1e-6
    )
    close(tg.analysis.upcrossing_rate(kernel), 0.5, rtol=1e-12)
    with pytest.raises(tg.InputError, match="one column"):
        kernel(np.zeros((3, 2)))


def smooth():
    return K.Matern(2.0, nu=3.5) + K.Oscillator(3, quality=4) * K.Cosine(5) + K.Matern(1.0, nu=1.5) ** 2


def test_slopes_weights_samples_and_autograd_are_those_of_the_dense_solver(random):
    def answers(solver):
        posterior, z = gp.condition(x, y, solver=solver), torch.tensor([0.0, 3.3, 3.35, 7.1, 15]).double()
        slopes, followed = posterior.gradient(z), z.clone().requires_grad_()
        total = posterior.predict(followed).std.sum() + posterior.sample(followed, 2, seed=0).sum()
        yield from (slopes.mean, slopes.variance, posterior.weight_function(z), posterior.degrees_of_freedom())
        yield from (
            posterior.sample_functions(3, seed=0)(z),
            *posterior.coefficients.mean,
            *posterior.predictor()(z[:, None]),
        )
        yield torch.autograd.grad(total, followed)[0]

    x, y = series(random)
    y = np.c_[y, np.where(x > 9, np.nan, y**2)]
    gp = tg.GP(smooth(), mean=tg.means.Polynomial(1), noise_variance=0.1, output_scale=[1, 2])
    for ours, dense in zip(answers("state-space"), answers("cholesky"), strict=True):
        close(ours, dense.detach().numpy(), rtol=1e-6, atol=1e-8)


def test_other_columns_may_enter_through_features(random):
    x, z = random.random((90, 3)), random.random((9, 3))
    kernel = K.BrownianBridge(columns=1) + K.Matern(0.3, columns=1) * K.Linear(1.0, columns=[0, 2])

    def formula(a, b):
        bridge = np.minimum(a[:, [1]], b[:, 1]) - a[:, [1]] * b[:, 1]
        return bridge + matern(2.5, 0.3)(a[:, 1], b[:, 1]) * linear()(a[:, ::2], b[:, ::2])

    y = x.sum(1)
    agrees(tg.GP(kernel, mean=0, noise_variance=0.1).condition(x, y, **STATES), Dense(formula, x, y, 0.1, 0), y, z)


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 16, 17])
def test_few_rows_and_no_queries(count, random):
    x, y = series(random, count)
    posterior = tg.GP(K.Matern(1.0), mean=0, noise_variance=0.1).condition(x, y, **STATES)
    agrees(posterior, Dense(matern(2.5), x, y, 0.1, 0), y, np.linspace(0, 14, 40))
    assert posterior.predict([]).variance.shape == posterior.mean([]).shape == (0,)
    assert posterior.covariance([]).shape == (0, 0)


def test_unrolled_code_and_many_chunks_give_the_same(monkeypatch, random):
    def answer():
        gp = tg.GP(K.Matern(0.1, nu=1.5) + K.Oscillator(1, quality=3), noise_variance=0.1)
        value = gp.log_marginal_likelihood(x, y)
        return torch.stack([value, *torch.autograd.grad(value, [one for one in gp.parameters() if one.requires_grad])])

    x, y = series(random, 3000)
    expected = answer().detach().numpy()
    monkeypatch.setattr(chain, "UNROLLED_ROWS", 0)
    monkeypatch.setattr("torchgp.runtime.memory.tile_size", lambda device: 32)
    close(answer(), expected, rtol=1e-9)


def test_files_copies_and_pickles(tmp_path, random):
    x, y = series(random)
    posterior = tg.GP(smooth() + K.Linear(1e6), noise_variance=0.1).condition(x, y, **STATES)
    expected = posterior.predict(x + 0.1)
    posterior.save(tmp_path / "model.tgp", factor=True)
    for one in tg.load(tmp_path / "model.tgp"), copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior)):
        assert one.report.solver == "state-space"
        close(one.mean(x + 0.1), expected.mean, atol=1e-12)
        close(one.predict(x + 0.1).variance, expected.variance, atol=1e-12)


class Mine(K.Matern):
    def profile(self, r2):
        return (-r2).exp()


@pytest.mark.parametrize(
    ("kernel", "columns"),
    [
        (K.Matern(), 2),
        (K.Matern(nu=1.2), 1),
        (K.Matern(train_nu=True), 1),
        (K.Matern() + K.SquaredExponential(), 1),
        (K.Matern(columns=0) + K.Matern(columns=1), 2),
        (K.Periodic(1e-3), 1),
        (Mine(), 1),
    ],
)
def test_kernels_without_a_state_are_refused(kernel, columns, random):
    x = random.random((40, columns))
    with pytest.raises(tg.InputError, match=r"does not apply.*along one column"):
        tg.GP(kernel, noise_variance=0.1).log_marginal_likelihood(x, x[:, 0], **STATES)


def test_auto_trains_exactly_on_a_long_series(random):
    x = 1.7e9 + 3e6 * random.random(20_000)
    y = np.sin(x / 1e4) + 0.1 * random.normal(size=len(x))
    posterior = tg.GP().fit(x, y)
    assert (posterior.report.solver, posterior.history.objective) == ("state-space", "exact")
    close(posterior.gp.noise_variance, 0.01, rtol=0.05)
    close(posterior.mean(x[:100] + 5), np.sin((x[:100] + 5) / 1e4), atol=0.1)
    assert tg.GP().plan(x[:900]).solver == "cholesky"
    assert tg.GP(K.Linear()).plan(x).solver == "low-rank"


@pytest.mark.slow
def test_oscillators_find_two_periods_unaided(random):
    x = 100 * random.random(1500)
    y = np.sin(2 * np.pi * x / 7.3) + 0.5 * np.sin(2 * np.pi * x / 1.9) + 0.2 * random.normal(size=len(x))
    gp = tg.GP(K.Oscillator() + K.Oscillator())
    gp.fit(x, y)
    close(np.sort([part.period.item() for part in gp.kernel.parts()]), [1.9, 7.3], rtol=0.01)
