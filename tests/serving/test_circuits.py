"""Each of torch's operations that a circuit takes, against torch itself: values and slopes, in all three runners."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch.nn import functional as F

from tests.reference import close
from torchgp.circuits.batched import plan
from torchgp.circuits.machine import CheckFailed, Machine
from torchgp.circuits.onnx_backend import onnx_model
from torchgp.circuits.recorder import Unrecordable
from torchgp.circuits.recording import record
from torchgp.circuits.torch_backend import TorchBackend

ROWS = torch.tensor(np.random.default_rng(0).normal(size=(7, 4)) * [1, 2, 1e-9, 3])
TABLE = torch.arange(12.0, dtype=torch.float64).cos().view(3, 4)
PLACES = torch.tensor([2, 0, 2])


def in_place(x):
    result = torch.zeros(len(x), 6, dtype=x.dtype)
    result[:, 1:5] = x
    result[:, 2].mul_(3).neg_()
    result[:, 4] = 2.0
    result[result > 2.5] = -1.0
    return result.add_(result.flip(1), alpha=2)


def factorised(x):
    matrix = x[:, :2, None] * x[:, None, :2] + torch.eye(2)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, x[:, 2:, None], upper=False)[..., 0]


def codes(x):
    return x.abs().long().clamp(max=2)


FUNCTIONS = {
    "arithmetic": lambda x: [2 - x, 1 / x, x**3, 2**x, x.abs() ** 1.3, x.lerp(x.flip(1), 0.3), x.addcdiv(x, 2 + x**2)],
    "rounding": lambda x: [
        x % 0.7,
        x.fmod(0.7),
        x // 0.7,
        x.ceil(),
        (2 * x).floor().div(2).round(),
        x.sign(),
        x.frac(),
    ],
    "growth": lambda x: [x.expm1(), x.abs().log1p(), x.exp2(), x.abs().log2(), x.abs().log10(), x.abs().rsqrt()],
    "angles": lambda x: [x.tan(), x.atan(), x.tanh().asin(), x.tanh().acos(), x.atan2(x.roll(1, 1)), x.deg2rad()],
    "hyperbolic": lambda x: [x.sinh(), x.cosh(), x.asinh(), (x / 20).atanh(), x.logaddexp(-x), x.hypot(x + 1)],
    "error function": lambda x: [x.erf(), 1 + x.erfc(), 1 + torch.special.ndtr(x)],
    "networks": lambda x: [x.sigmoid(), x.relu(), F.leaky_relu(x), F.elu(x), F.softplus(x), F.silu(x), 1 + F.gelu(x)],
    "layers": lambda x: [x.softmax(1), x.log_softmax(1), F.layer_norm(x, [4]), F.linear(x, TABLE, TABLE[:, 0])],
    "batch norm": lambda x: [F.batch_norm(x, TABLE[0], TABLE[1].abs(), TABLE[2], TABLE[0])],
    "choices": lambda x: [
        x.clamp(-1, 1),
        x.where((x > 0) & ~(x >= 1) | (x <= -2), 5.0),
        x.log().nan_to_num(3.0).detach(),
    ],
    "reductions": lambda x: [x.mean(1), x.prod(1), x.amin(1), *x.max(1), x.argmin(1), x.norm(dim=1), x.logsumexp(1)],
    "truths": lambda x: [
        (x > 1).any(1),
        (x > -1).all(1),
        x.isfinite(),
        x.log().isnan(),
        (x > 0) ^ (x > 1),
        x.cumsum(1),
    ],
    "distances": lambda x: [torch.cdist(x, TABLE), torch.cdist(x, TABLE, p=1), (TABLE @ x.T).T, x @ TABLE[0]],
    "look-ups": lambda x: [
        TABLE[codes(x)],
        TABLE[codes(x), -codes(x)],
        TABLE.T[:, codes(x)[:, 0]].T,
        x.gather(1, codes(x)),
    ],
    "places": lambda x: [torch.searchsorted(TABLE[0].sort().values, x), F.embedding(codes(x), TABLE), F.pad(x, (1, 2))],
    "sums into places": lambda x: [
        x.index_add(1, PLACES, x[:, 1:]),
        x.scatter_add(1, PLACES.expand(len(x), -1), x[:, :3]),
    ],
    "matrices": lambda x: [factorised(x), x.view(-1, 2, 2) @ x.view(-1, 2, 2).mT, x.diag_embed(), in_place(x)],
}


def joined(name):
    return lambda x: torch.cat([part.double().reshape(len(x), -1) for part in FUNCTIONS[name](x)], 1)


def circuit_of(function):
    return record(lambda recorder: [function(recorder.input(ROWS[:1]))])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_operations(name):
    function = joined(name)
    expected = function(ROWS)
    circuit = circuit_of(function)
    machine = Machine(circuit)
    steps, arrays = plan(circuit)
    model = onnx_model(steps, arrays, 4, ["y"], expected.shape[1:]).SerializeToString()
    close(machine(ROWS.numpy()), expected, 1e-12)
    close(steps.run(TorchBackend(list(map(torch.tensor, arrays)), len(ROWS)), ROWS)[0], expected, 1e-12)
    close(onnxruntime.InferenceSession(model).run(None, {"x": ROWS.numpy()})[0], expected, 1e-12)
    if name not in ("rounding", "choices"):  # torch has no slopes for some of these.
        x = ROWS.clone().requires_grad_()
        weights = torch.arange(float(expected.shape[1])).cos().double().expand_as(expected)
        (slopes,) = torch.autograd.grad((function(x) * weights).sum(), x)
        close(machine.pull(ROWS.numpy(), weights[:, None].numpy().copy())[:, 0], slopes, 1e-9, 1e-12)


def test_torch_alone_runs_an_operation_that_has_no_rule():
    def function(x):
        return x.sort(1).values + x.lgamma()

    circuit = circuit_of(function)
    steps, arrays = plan(circuit)
    close(steps.run(TorchBackend(list(map(torch.tensor, arrays)), len(ROWS)), ROWS)[0], function(ROWS), 1e-14)
    with pytest.raises(Unrecordable, match=r"function, torch's aten\.sort"):
        Machine(circuit)


def test_a_branch_that_raises_becomes_a_check():
    def function(x):
        if (x > 100).any():
            raise ValueError(f"{x[x > 100][0].item()} is too large.")
        return x

    machine = Machine(circuit_of(function))
    close(machine(ROWS.numpy()), ROWS)
    with pytest.raises(CheckFailed):
        machine(1000 * ROWS.numpy())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 2 * x if x.max() > 100 else x, "depends on the input's values"),
        (lambda x: x * x.max().item() if x.max() > 100 else x, "depends on the input's values"),
        (lambda x: x * x.max().item(), "depends on the input's values"),
        (lambda x: x[x > -100][None], "shape of a tensor"),
        (lambda x: torch.tensor(x.numpy()), "outside torch"),
        (lambda x: torch.tensor(x.tolist()), "outside torch"),
    ],
)
def test_what_would_hold_for_one_row_alone_is_refused(function, message):
    with pytest.raises(Unrecordable, match=message):
        circuit_of(function)
