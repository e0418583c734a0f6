"""The fused loops against independent formulas, and against the torch path."""

import functools
import operator

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.kernels.catalogue import NUMERIC
from tests.reference import Dense, close, linear, matern, se, surface
from torchgp import kernels as K
from torchgp.operators.distances import ALL
from torchgp.operators.fused import choice
from torchgp.operators.fused.choice import fuse
from torchgp.operators.fused.cpu import compilation
from torchgp.runtime.ranks import Ranks
from torchgp.solvers import CG, Cholesky

pytestmark = pytest.mark.usefixtures("always_fused")

FUSED = {
    *("Linear", "Linear per column", "Linear full", "Polynomial", "Polynomial homogeneous", "SquaredExponential"),
    *("Matern 0.5", "Matern 1.5", "Matern 2.5", "Matern 3.5", "Matern factor analysis", "SquaredExponential metric"),
    *(
        "RationalQuadratic",
        "PiecewisePolynomial",
        "Periodic",
        "Cosine",
        "Harmonics",
        "Warped",
        "Warped float32 function",
    ),
    *("Rescaled", "Normalized", "Additive", "ANOVA", "ANOVA list", "Sum", "Product", "Power"),
    *("Manhattan", "ColumnWarp", "Spherical function", "Categorical function", "Shift"),
}
TOLERANCES = {torch.float64: 1e-12, torch.float32: 2e-5}


@pytest.fixture
def always_fused(monkeypatch):
    monkeypatch.setattr(choice, "FEWEST_ENTRIES", 0)


@pytest.mark.parametrize("name", NUMERIC)
def test_each_kernel_is_its_formula_or_keeps_the_torch_path(name, random):
    (kernel, formula), a, b = NUMERIC[name](3), random.random((21, 3)), random.random((37, 3))
    kernel(a)
    tiles = fuse(kernel, torch.tensor(a), torch.tensor(b))
    assert (tiles is not None) == (name in FUSED)
    if tiles is not None:
        close(tiles(ALL, ALL), formula(a, b), atol=1e-6 if "float32" in name else 1e-11)


def random_kernel(random, columns):
    def leaf():
        seen = sorted(random.choice(columns, random.integers(1, columns + 1), replace=False).tolist())
        lengthscale = random.uniform(0.5, 2, len(seen)) * len(seen) ** 0.5
        options = {"columns": seen, "variance": random.uniform(0.3, 2)}
        return [
            lambda: K.SquaredExponential(lengthscale, **options),
            lambda: K.Matern(lengthscale, nu=random.choice([0.5, 1.5, 2.5, 8.5]), **options),
            lambda: K.RationalQuadratic(lengthscale, alpha=10 ** random.uniform(-1, 3), **options),
            lambda: K.Periodic(lengthscale, period=random.uniform(0.5, 3), **options),
            lambda: K.PiecewisePolynomial(2 * lengthscale, q=int(random.integers(4)), **options),
            lambda: K.Warped(K.Matern(), K.MLP(2, hidden=3), columns=seen),
            lambda: K.Manhattan(lengthscale, **options),
        ][random.integers(7)]()

    products = [functools.reduce(operator.mul, [leaf() for _ in range(count)]) for count in random.integers(1, 3, 2)]
    return products[0] + products[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_kernels_agree_with_the_torch_path(seed):
    random = np.random.default_rng(seed)
    columns, sizes = [2, 12][seed % 2], random.integers(1, 900, 2)
    kernel, (a, b) = random_kernel(random, columns), (torch.tensor(random.normal(size=(n, columns))) for n in sizes)
    kernel(b)
    a[0], a.requires_grad, b.requires_grad = b[0], True, True
    expected, weights = kernel.dense(a, b), torch.tensor(random.normal(size=sizes))
    leaves = [a, b, *(parameter for parameter in kernel.parameters() if parameter.requires_grad)]
    gradients = torch.autograd.grad(fuse(kernel, a, b).differentiable(), leaves, weights)
    for ours, theirs in zip(gradients, torch.autograd.grad(expected, leaves, weights), strict=True):
        close(ours, theirs.numpy(), atol=1e-10 * (1 + theirs.abs().max().item()))
    for dtype, tolerance in TOLERANCES.items():
        vectors = torch.tensor(random.normal(size=(len(b), 1 + seed)), dtype=dtype)
        tiles, square = fuse(kernel, a, b, dtype), fuse(kernel, b, b, dtype)
        assert tiles(ALL, ALL).dtype == tiles.multiply(vectors, False).dtype == dtype
        close(tiles(ALL, ALL), expected.detach().numpy(), atol=tolerance)
        for found, matrix in (
            (tiles.multiply(vectors, False), expected),
            (square.multiply(vectors, True), kernel.dense(b, b)),
        ):
            close(found, (matrix @ vectors.double()).detach().numpy(), atol=30 * tolerance)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("columns", [1, 10])
@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize("apart", [0, 30, 1e6])
def test_nearly_coincident_rows_far_from_the_origin(nu, columns, apart, dtype, random):
    x = 1.7e9 + apart * random.integers(2, size=(40, 1)) + random.normal(size=(40, columns))
    x = np.concatenate([x, x + 1e-6 * random.normal(size=x.shape), x])
    # Scaling rounds each row's distance from the centre, in either path.
    tolerance = TOLERANCES[dtype] + 1e-15 * apart
    close(fuse(K.Matern(3.0, nu=nu), *[torch.tensor(x)] * 2, dtype)(ALL, ALL), matern(nu, 3.0)(x, x), atol=tolerance)


@pytest.mark.parametrize(("dtype", "exponent"), [(torch.float64, 330), (torch.float32, 45)])
def test_exponential_and_logarithm_are_right_over_their_whole_range(dtype, exponent):
    # Whole multiples of a power of two, so that the coordinates and their squares are exact.
    x, origin, unit = torch.arange(4000.0).double()[:, None] / 128, torch.zeros(1, 1).double(), torch.finfo(dtype).eps
    r2 = x[:, 0].numpy().astype(np.longdouble) ** 2
    alphas = [0.25, 4, 2.0**20]
    kernels = [K.SquaredExponential(1.0), *(K.RationalQuadratic(1.0, alpha=alpha) for alpha in alphas)]
    for kernel, powers in zip(kernels, [r2 / 2, *(alpha * np.log1p(r2 / 2 / alpha) for alpha in alphas)], strict=True):
        values, within = fuse(kernel, x, origin, dtype)(ALL, ALL)[:, 0].numpy(), powers < exponent
        assert values[0] == 1
        assert (np.abs(values / np.exp(-powers) - 1) <= unit * (2 + 4 * powers))[within].all()
        assert ((values >= 0) & (values < np.exp(1.0 - exponent)))[~within].all()


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("nu", [0.5, 2.5, 8.5])
def test_rows_a_great_way_apart_are_uncorrelated(nu, dtype):
    far, near = torch.tensor([[1e3], [1e9], [1e30], [1e90]], dtype=torch.float64), torch.zeros(1, 1).double()
    for row in far:
        assert 0 <= fuse(K.Matern(1.0, nu=nu), row[None], near, dtype)(ALL, ALL).item() < 1e-15


def test_numbers_that_the_loops_would_hide_take_the_torch_path():
    kernel, x = K.Warped(K.Matern(1.0), torch.log), torch.tensor([[1.0], [-1.0]]).double()
    assert fuse(kernel, x, x) is None
    huge = fuse(K.Matern(1.0, variance=1e60) * K.Matern(1.0, variance=1e-60), x, x, torch.float32)
    close(huge(ALL, ALL), matern(2.5)(x, x) ** 2, atol=1e-7)


def test_index_batches_and_their_gradient(random):
    x, kernel = torch.tensor(random.normal(size=(50, 3)), requires_grad=True), K.Matern(1.5)
    rows, columns = (torch.tensor(random.integers(50, size=(7, size))) for size in (5, 300))
    weights, matrix = torch.tensor(random.normal(size=(7, 5, 300))), kernel(x)
    expected = kernel.dense(x[rows], x[columns])
    close(matrix.tiles()(rows, columns), expected.detach().numpy(), atol=1e-13)
    on_rows, on_columns, *_ = matrix.gradient([(rows, columns, weights)])
    close(on_rows + on_columns, torch.autograd.grad(expected, x, weights)[0].numpy(), atol=1e-11)


@pytest.mark.parametrize("vector_bits", [128, 256, 512])
def test_every_vector_width_gives_the_same_answers(vector_bits, monkeypatch, random):
    monkeypatch.setattr(compilation, "compiled", functools.partial(compilation.compiled, vector_bits=vector_bits))
    x, vectors = random.normal(size=(803, 2)), random.normal(size=(803, 2))
    kernel, expected = K.Matern(1.0), matern(2.5)(x, x)
    close(kernel(x).float() @ torch.tensor(vectors).float(), expected @ vectors, atol=2e-4)
    close(dense := kernel(x).to_dense(), expected, atol=1e-13)
    dense.sum().backward()
    slope = (matern(2.5, np.exp(1e-5))(x, x) - matern(2.5, np.exp(-1e-5))(x, x)).sum() / 2e-5
    close(kernel.hyperparameters["lengthscale"].raw.grad, slope, rtol=1e-8)


def test_ranks_shares_add_up_and_many_columns_go_by_tiles(random):
    x, vectors = random.normal(size=(1100, 2)), torch.tensor(random.normal(size=(1100, 60)))
    matrix, expected = K.Matern(1.0)(x), matern(2.5)(x, x) @ vectors.numpy()
    shares = [matrix.tiles().multiply(vectors[:, :2], True, Ranks(None, rank, 7)) for rank in range(7)]
    close(sum(shares), expected[:, :2], atol=1e-11)
    close(matrix @ vectors, expected, atol=1e-11)


def composite():
    return K.Matern(0.8, nu=1.5) * K.SquaredExponential(1.5) + K.Linear(variance=0.5)


def by_formula(a, b):
    return matern(1.5, 0.8)(a, b) * se(1.5)(a, b) + linear(0.5)(a, b)


@pytest.mark.parametrize(
    ("solver", "means", "variances"), [(Cholesky(), 1e-8, 1e-8), (Cholesky("mixed"), 1e-5, 1e-2), (CG(), 1e-4, 1e-2)]
)
def test_solvers_keep_their_tolerances(solver, means, variances, tmp_path):
    x, y, z = surface(700, 3, queries=400)
    posterior = (
        tg.GP(composite(), noise_variance=0.01).condition(x[:600], y[:600], solver=solver).update(x[600:], y[600:])
    )
    posterior.save(tmp_path / "model.tgp")
    dense = Dense(by_formula, x, y, 0.01)
    for one in posterior, tg.load(tmp_path / "model.tgp"):
        assert one.report.loops == "numba"
        close(one.mean(z), dense.mean(z), atol=means)
        close(one.predict(z).variance, dense.variance(z), rtol=variances)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": CG(1e-10, precision="float64")}, {"approximation": "vecchia"}, {"approximation": "inducing"}],
)
def test_likelihood_gradients_are_those_of_the_torch_path(options, monkeypatch):
    def gradient():
        gp, inputs = tg.GP(composite(), noise_variance=0.05), torch.tensor(x, requires_grad=True)
        gp.log_marginal_likelihood(inputs, y, **options).backward()
        return torch.cat([one.grad.flatten() for one in (inputs, *gp.parameters()) if one.grad is not None])

    x, y, _ = surface(300, 3)
    fused = gradient()
    monkeypatch.setattr(choice, "FEWEST_ENTRIES", np.inf)
    close(fused, gradient().numpy(), atol=1e-5)


def test_minibatches_train_as_on_the_torch_path(monkeypatch):
    def losses():
        training = tg.Training(objective="neighbours", steps=5, group_neighbours=50)
        return tg.GP(K.Matern(0.5), noise_variance=0.1).fit(x, y, training=training).history.losses

    x, y, _ = surface(300, 3)
    fused = losses()
    monkeypatch.setattr(choice, "FEWEST_ENTRIES", np.inf)
    close(np.array(fused), np.array(losses()), atol=1e-8)


def test_second_derivatives_are_still_there():
    x = torch.tensor(surface(6, 2)[0], requires_grad=True)
    others = x.detach() + 0.1
    assert torch.autograd.gradgradcheck(lambda rows: K.Matern(0.5)(rows, others).to_dense(), [x])


class Mine(K.Matern):
    def unit_coordinates(self, x):
        return 2 * super().unit_coordinates(x)


@pytest.mark.parametrize("kernel", [Mine(1.0), K.Matern(0.5, nu=0.8), K.Matern(0.5) + K.GammaExponential(0.5)])
def test_report_says_why_a_kernel_kept_the_torch_path(kernel):
    report = tg.GP(kernel, noise_variance=0.1).condition(*surface(50)[:2]).report
    assert report.loops == "torch"
    assert f"this {type((kernel.parts() or [kernel])[-1]).__name__} has no fused form" in report.reason
