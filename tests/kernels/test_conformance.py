"""One suite that every kernel, and random trees of kernels, must pass."""

import numpy as np
import pytest
import torch

import torchgp as tg
from tests.kernels.catalogue import NUMERIC, TEXT, case
from torchgp import kernels as K
from torchgp.inputs import as_inputs
from torchgp.io.spec import from_spec
from torchgp.io.yaml_file import dump_yaml, parse_yaml
from torchgp.model.description import to_spec

NAMES = [*NUMERIC, *TEXT]


def dense(kernel, *rows):
    return kernel(*rows).to_dense().detach().numpy()


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def check_matrix(kernel, formula, x):
    matrix = dense(kernel, x)
    assert_close(matrix[:6, :9], formula(x[:6], x[:9]), 1e-11)
    assert_close(dense(kernel, x[-3:], x[2:9]), formula(x[-3:], x[2:9]), 1e-11)
    assert_close(matrix, matrix.T, 1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-14 * len(x) * matrix.max()


class _Tile(torch.nn.Module):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def forward(self, x):
        return self.kernel.dense(x, x)


def check_gradients(kernel, x):
    """The third row stands twice."""
    kernel(x)
    tile, rows = _Tile(kernel).double(), as_inputs(x[:5], text=kernel.takes_text)
    named = {name: p.detach().clone().requires_grad_() for name, p in tile.named_parameters() if p.requires_grad}

    def matrix(rows, *values):
        return torch.func.functional_call(tile, dict(zip(named, values, strict=True)), rows[[0, 1, 2, 2, 3, 4]])

    inputs = (rows.requires_grad_(not kernel.takes_text), *named.values())
    assert torch.autograd.gradcheck(matrix, inputs, atol=1e-6, rtol=1e-5, fast_mode=True)


def check_solvers(kernel, x):
    matrix, y, split = dense(kernel, x), np.random.default_rng(0).normal(size=len(x) - 5), len(x) - 5
    noise = 0.05 * matrix.diagonal().mean()
    gain = np.linalg.solve(matrix[:split, :split] + noise * np.eye(split), matrix[:split, split:]).T
    variance = (matrix[split:, split:] - gain @ matrix[:split, split:]).diagonal()
    gp = tg.GP(kernel, mean=0.0, noise_variance=noise)
    for solver in ("cholesky", tg.solvers.CG(tolerance=1e-10, variance_tolerance=1e-8), "auto"):
        prediction = gp.condition(x[:split], y, solver=solver).predict(x[split:])
        assert_close(prediction.mean, gain @ y, 1e-7)
        assert_close(prediction.variance, variance, 1e-7)


def check_spec(kernel, x):
    before = dense(kernel, x)
    rebuilt = from_spec(parse_yaml(dump_yaml(to_spec(kernel, "kernel")), "spec"), "kernel")
    assert_close(dense(rebuilt, x[:12]), before[:12, :12], 1e-12)
    assert repr(rebuilt) == repr(kernel)


def test_the_catalogue_holds_every_public_kernel():
    covered = {type(part).__name__ for name in NAMES for part in case(name)[0].modules()}
    assert set(K.__all__) - covered == {"Kernel", "Radial", "check_kernel"}


@pytest.mark.parametrize("name", NAMES)
def test_formula_symmetry_and_eigenvalues(name):
    for dimensions in (1, 2, 5) if name in NUMERIC else (1,):
        check_matrix(*case(name, dimensions, 200))


@pytest.mark.parametrize("name", NAMES)
def test_diagonal_batches_features_and_lazy_products_agree_with_the_matrix(name):
    kernel, _, x = case(name, rows=40)
    K.check_kernel(kernel, x)


@pytest.mark.parametrize("name", NAMES)
def test_gradcheck_with_coincident_rows(name):
    kernel, _, x = case(name)
    check_gradients(kernel, x)


@pytest.mark.parametrize("name", NAMES)
def test_cholesky_and_cg_agree_with_a_dense_solve(name):
    kernel, _, x = case(name)
    check_solvers(kernel, x)


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith("function")])
def test_round_trip_through_yaml_after_the_parameters_moved(name):
    kernel, _, x = case(name)
    kernel(x)
    for parameter in kernel.parameters():
        if parameter.requires_grad:
            parameter.data -= 0.05 * torch.arange(1, parameter.numel() + 1).cos().reshape(parameter.shape)
    check_spec(kernel, x)


@pytest.mark.parametrize("name", NAMES)
def test_tensors_are_made_on_the_device_of_the_data(name):
    kernel, _, x = case(name, rows=8)
    expected = dense(kernel, x[:8])
    with torch.device("meta"):
        matrix = kernel(x[:8]).to_dense()
        matrix.sum().backward()
    assert_close(matrix.detach().numpy(), expected, 1e-14)


def random_tree(generator, dimensions, depth):
    """A kernel and its formula."""
    if depth == 0:
        names = [name for name in NUMERIC if not name.endswith("function")]
        return NUMERIC[generator.choice(names)](dimensions)
    first, f = random_tree(generator, dimensions, depth - 1)
    match generator.integers(6):
        case 0:
            return first**2, lambda a, b: f(a, b) ** 2
        case 1:
            return K.Normalized(
                first + 0.3
            ), lambda a, b: (f(a, b) + 0.3) / np.sqrt(np.outer(f(a, a).diagonal() + 0.3, f(b, b).diagonal() + 0.3))
        case 2:
            return 0.7 * first, lambda a, b: 0.7 * f(a, b)
    columns = generator.permutation(dimensions)[: generator.integers(1, dimensions + 1)]
    second, g = random_tree(generator, len(columns), generator.integers(depth))
    second = K.Sum([second], columns=columns)
    if generator.integers(2):
        return first + second, lambda a, b: f(a, b) + g(a[:, columns], b[:, columns])
    return first * second, lambda a, b: f(a, b) * g(a[:, columns], b[:, columns])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15))
def test_random_trees_of_kernels_conform(seed):
    generator, dimensions = np.random.default_rng(seed), (1, 2, 5)[seed % 3]
    kernel, formula = random_tree(generator, dimensions, 3)
    x = generator.random((40, dimensions))
    check_matrix(kernel, formula, x)
    K.check_kernel(kernel, x)
    check_gradients(kernel, x)
    check_solvers(kernel, x)
    check_spec(kernel, x)
