import numpy as np
import pytest
import torch
from linear_operator import LinearOperator
from linear_operator.operators import RootLinearOperator
from torch.utils._python_dispatch import TorchDispatchMode

from tests.reference import close, distance, matern, se, surface
from torchgp import kernels as K
from torchgp.operators.groups import RowGroups
from torchgp.operators.neighbours import NeighbourSearch, nearest
from torchgp.runtime.devices import shrunken_tiles


class Largest(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.entries = max(self.entries, result.numel())
        return result


@pytest.mark.parametrize("columns", [2, 6])
def test_operator_equals_dense(columns, device):
    x, _, z = surface(700, columns)
    kernel, reference = K.Matern(0.4, nu=1.5, variance=2.0), matern(1.5, 0.4, 2.0)
    for operator, dense in [
        (kernel(torch.tensor(x, device=device)), reference(x, x)),
        (kernel(torch.tensor(x, device=device), z), reference(x, z)),
    ]:
        assert isinstance(operator, LinearOperator)
        rhs = torch.tensor(np.random.default_rng(1).normal(size=(2, dense.shape[1], 3)), device=device)
        close(operator.to_dense(), dense, atol=1e-12)
        close(operator @ rhs, dense @ rhs.cpu().numpy(), atol=1e-11)
        close(operator @ rhs[0, :, 0], dense @ rhs[0, :, 0].cpu().numpy(), atol=1e-11)
        close(operator.mT.to_dense(), dense.T, atol=1e-12)
        close(operator[3:9, 5:20].to_dense(), dense[3:9, 5:20], atol=1e-12)
        close(operator[torch.tensor([1, 4]), torch.tensor([7, 2])], dense[[1, 4], [7, 2]], atol=1e-12)
        close(operator.to(torch.float32) @ rhs.float(), dense @ rhs.cpu().numpy(), atol=1e-3)
    close(kernel(x).diagonal(), np.full(700, 2.0), atol=1e-15)


def test_products_of_operators_are_exact():
    x = surface(900, 3)[0]
    first, second = K.SquaredExponential(0.1)(x), K.SquaredExponential(0.2)(x)
    a, b, root = se(0.1)(x, x), se(0.2)(x, x), torch.tensor(x)
    rhs = torch.tensor(np.random.default_rng(0).normal(size=(900, 2)))
    for operator, dense in [
        (first * second, a * b),
        ((first + second) * (2 * second), (a + b) * 2 * b),
        (first.add_jitter(0.5) * second, (a + 0.5 * np.eye(900)) * b),
        (first**2, a * a),
        (first + RootLinearOperator(root), a + x @ x.T),
        (first * RootLinearOperator(root), a * (x @ x.T)),
    ]:
        close(operator @ rhs, dense @ rhs.numpy(), atol=1e-10)
        close(operator.to_dense(), dense, atol=1e-12)


@pytest.mark.parametrize(
    "read",
    [
        lambda k, x, v: k(x) @ v,
        lambda k, x, v: k(x[:5], x) @ v,
        lambda k, x, v: k(x).to_dense() @ v,
        lambda k, x, v: k(x).diagonal(),
        lambda k, x, v: (k(x) * k(x) + k(x)) @ v,
    ],
)
def test_gradients_reach_parameters_and_inputs(read):
    kernel = K.Matern([0.5, 0.8, 0.6, 1.0], variance=1.5) + K.Linear(variance=0.3)
    x, v = torch.tensor(surface(11, 4)[0], requires_grad=True), torch.linspace(-1, 1, 11).double().requires_grad_()
    with shrunken_tiles(7):
        assert torch.autograd.gradcheck(lambda *_: read(kernel, x, v), (x, v, *kernel.parameters()), fast_mode=True)


def test_product_and_its_backward_pass_hold_only_tiles():
    x, kernel = torch.tensor(surface(2500, 5)[0]), K.Matern(0.5) * K.SquaredExponential(2.0)
    with Largest() as largest:
        (kernel(x) @ x).sum().backward()
    assert 0 < largest.entries <= 512**2
    assert kernel.kernels[0].hyperparameters["lengthscale"].raw.grad.abs() > 0


def test_operator_keeps_the_values_it_was_made_with():
    x, kernel = torch.tensor(surface(20)[0]), K.SquaredExponential(0.3)
    operator, expected = kernel(x), se(0.3)(x.numpy(), x.numpy())
    kernel.lengthscale = 5.0
    x.mul_(2)
    close(operator.to_dense(), expected, atol=1e-14)


@pytest.mark.parametrize("columns", [2, 9])
def test_neighbours_are_the_nearest_earlier_rows(columns):
    x, _, z = surface(900, columns)
    kernel, gaps = K.Matern(0.5), distance(x, x, 1.0)
    found = NeighbourSearch(kernel, torch.tensor(x)).before(torch.arange(900), 10).numpy()
    for row in range(900):
        assert set(found[row]) - {-1} == set(np.argsort(gaps[row, :row])[:10])
    close(nearest(kernel, torch.tensor(x), torch.tensor(z), 5), np.argsort(distance(z, x, 1.0))[:, :5])


@pytest.mark.parametrize(("count", "size"), [(1, 4), (2, 4), (5, 4), (333, 4), (1025, 64)])
def test_groups_cover_each_row_once_and_look_only_back(count, size):
    grouped = RowGroups(K.Matern(0.5), torch.tensor(surface(count, 3)[0]), size)
    assert sorted(grouped.groups[grouped.groups >= 0].tolist()) == list(range(count))
    seen = {-1}
    for members, own in zip(grouped.members(torch.arange(len(grouped.groups)), 12), grouped.groups, strict=True):
        assert set(members[: -len(own)].tolist()) <= seen
        seen |= set(own.tolist())
