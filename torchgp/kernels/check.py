"""Checks that a kernel is a covariance function, and that all the ways in which solvers read it agree."""

import inspect
from collections.abc import Iterator

import torch
from torch import Tensor

from torchgp.errors import InputError
from torchgp.inputs import Data, as_inputs, column_names, device_of, encode_text
from torchgp.kernels.abilities import feature_count
from torchgp.kernels.base import Kernel
from torchgp.kernels.structure import operator_for
from torchgp.operators.distances import ALL
from torchgp.parameters import hyperparameters_of, snapshot
from torchgp.runtime.randomness import Random
from torchgp.user_code import slope_is_right

_ROWS = 200
_MOST_ROWS = 500
_ROUNDING = 1e-9


def check_kernel(kernel: Kernel, x: Data = None, *, seed: int = 0) -> None:
    """Raise an `InputError` that lists every fault found in `kernel`, which is left unchanged.

    It checks that the matrix is finite, symmetric and has no eigenvalue below rounding; that the diagonal, blocks,
    batches, lazy products and features agree with it; that gradients are right, also where rows coincide; that a claim
    to be stationary holds; and that `settings()` rebuilds the kernel. Passing is evidence, not proof.

    Args:
        x: Typical rows, of which up to 500 are used. The default is random strings, or 200 rows from the unit cube in
            each of 1, 2 and 5 dimensions that the kernel accepts.
    """
    if not isinstance(kernel, Kernel):
        raise InputError(f"check_kernel takes a kernel, not {kernel!r}.")
    random = Random(seed, device_of(x))
    faults = []
    refusals = []
    trials = list(_trial_rows(kernel, x, random))
    for rows in trials:
        trial = snapshot(kernel, rows.device)
        try:
            trial.name_inputs(column_names(x))
            trial.adapt(rows)
            trial.validate(rows)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        where = "" if kernel.takes_text else f"With {rows.shape[1]} column(s): "
        with torch.no_grad():
            faults += [f"- {where}{fault}." for fault in _faults(trial, rows, random)]
    if len(refusals) == len(trials):
        raise InputError(f"{refusals[0]} Pass check_kernel rows that the kernel accepts.")
    if faults:
        raise InputError("\n".join([f"{type(kernel).__name__} is not a valid kernel:", *faults]))


def _trial_rows(kernel: Kernel, x: Data, random: Random) -> Iterator[Tensor]:
    if x is not None:
        rows = as_inputs(x, text=kernel.takes_text).detach()
        if len(rows) < 4:
            raise InputError(f"check_kernel needs at least 4 rows, not {len(rows)}.")
        yield rows[random.subset(len(rows), _MOST_ROWS)]
    elif kernel.takes_text:
        yield encode_text(["".join(random.host.choice(list("abc d"), row % 13)) for row in range(1, _ROWS // 2)])
    else:
        yield from (random.uniform(_ROWS, dimensions) for dimensions in (1, 2, 5))


def _faults(kernel: Kernel, x: Tensor, random: Random) -> Iterator[str]:
    x = torch.cat([x[:1], x])  # The first two rows coincide.
    matrix = kernel.dense(x, x)
    if not matrix.isfinite().all():
        yield "the matrix is not finite"
        return
    size = matrix.abs().max().item() or 1.0
    eigenvalues = torch.linalg.eigvalsh((matrix + matrix.T) / 2)
    if eigenvalues[0] < -1e-12 * len(x) * size:
        yield f"it is not positive semidefinite; its eigenvalues run from {eigenvalues[0]:.3g} to {eigenvalues[-1]:.3g}"
    for name, found, expected, tolerance in _readings(kernel, x, matrix, random):
        error = (found - expected).abs().max().item() if found.shape == expected.shape else torch.inf
        if not error <= tolerance * size:
            yield f"{name} differs from the matrix by {error / size:.2g} of its largest entry"
    yield from _gradient_faults(kernel, x[:8], random)


def _readings(kernel: Kernel, x: Tensor, matrix: Tensor, random: Random) -> Iterator[tuple[str, Tensor, Tensor, float]]:
    half = len(x) // 2
    vectors = random.normal(len(x), 2) / len(x)
    rows, columns = (random.subset(len(x), 4).reshape(2, 2) for _ in range(2))
    blocks = matrix[rows[:, :, None], columns[:, None, :]]
    yield "the transpose", matrix.T, matrix, _ROUNDING
    yield "the diagonal", kernel.diagonal(x), matrix.diagonal(), _ROUNDING
    yield "a block computed alone", kernel.dense(x[:3], x[half:]), matrix[:3, half:], _ROUNDING
    yield "a batch of tiles", kernel.tiles(x, x)(rows, columns), blocks, _ROUNDING
    yield "a batch of rows", kernel.dense(x[rows], x[columns]), blocks, _ROUNDING
    yield "a float32 tile", kernel.tiles(x, x, torch.float32)(ALL, ALL), matrix, 1e-3
    yield "the lazy operator", operator_for(kernel, x).to_dense(), matrix, _ROUNDING
    yield "a lazy product", operator_for(kernel, x) @ vectors, matrix @ vectors, _ROUNDING
    if (count := feature_count(kernel, x.shape[1])) is not None and count <= 10_000:
        features = kernel.features(x)
        yield "the product of the features", features @ features.T, matrix, _ROUNDING
    if kernel.stationary and x.is_floating_point():
        moved = x + x.std(0) * random.normal(x.shape[1])
        yield "the matrix of shifted rows, though it claims to be stationary,", kernel.dense(moved, moved), matrix, 1e-7
    settings = kernel.settings()
    if any(value is inspect.Parameter.empty for value in settings.values()):
        return  # A kernel that does not keep its constructor's arguments can be used, though not saved.
    rebuilt = type(kernel)(**settings).to(x.device)
    rebuilt.load_state_dict(kernel.state_dict())
    rebuilt.name_inputs(kernel.input_names)
    yield "the kernel rebuilt from its settings()", rebuilt.dense(x, x), matrix, _ROUNDING


def _gradient_faults(kernel: Kernel, x: Tensor, random: Random) -> Iterator[str]:
    """Compares one random directional derivative for each trainable tensor, and for x, with finite differences."""
    kernel = snapshot(kernel).double()
    x = x.clone().requires_grad_(x.is_floating_point())
    held = {parameter.raw for parameter in hyperparameters_of(kernel).values() if not parameter.trainable}
    for path, leaf in [*kernel.named_parameters(), ("x", x)]:
        if not leaf.requires_grad or leaf in held:
            continue
        name = path.replace("hyperparameters.", "").removesuffix(".raw")
        direction = random.normal(*leaf.shape)
        if leaf is x:  # Equal rows move together, since a rough kernel has no derivative across them.
            direction = direction[(x[:, None] == x).all(-1).int().argmax(1)] * x.std(0)
        with torch.enable_grad():
            total = kernel.dense(x, x).sum() + 0 * leaf.sum()
        if not torch.autograd.grad(total, leaf)[0].isfinite().all():
            yield f"the gradient for {name} is not finite where rows coincide"
        elif not slope_is_right(lambda: kernel.dense(x, x), leaf, direction, 1e-4):
            yield f"the gradient for {name} does not match finite differences"
