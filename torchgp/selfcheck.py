"""Runs each solver on a device and compares it with float64 Cholesky on the CPU."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgp import kernels
from torchgp.approximations import Inducing, Vecchia
from torchgp.errors import TorchGPError
from torchgp.gp import GP
from torchgp.inputs import check_count
from torchgp.operators.fused.choice import repeated
from torchgp.runtime import engines
from torchgp.runtime.devices import CPU, Device, resolve_device
from torchgp.runtime.precision import full_precision
from torchgp.runtime.randomness import Random
from torchgp.solvers import Cholesky
from torchgp.training.options import Training

LIMITS = {"mean": 1e-4, "variance": 1e-2, "likelihood": 1e-2, "gradient": 1e-1}
"""Of the target's spread; relative; in nats a row; and relative to the gradient's length."""
_PRECISIONS = {"float32": torch.float32, "float64": torch.float64}
_PATH_LIMITS = {"float32": 1e-5, "float64": 1e-11}


@dataclass(frozen=True)
class Check:
    """One solver's errors, by the names of `LIMITS`, or the `failure` that stopped it."""

    name: str
    errors: dict[str, float]
    seconds: float
    failure: str = ""

    @property
    def passed(self) -> bool:
        return not self.failure and all(error <= LIMITS[name] for name, error in self.errors.items())


def _cases(rows: int) -> Iterator[tuple[str, kernels.Kernel, Tensor, dict[str, Any]]]:
    random = Random(0, CPU)
    scattered, side = random.uniform(rows, 4), torch.linspace(0, 1, int(rows**0.5), dtype=torch.float64, device=CPU)
    line = torch.linspace(0, 1, rows, dtype=torch.float64, device=CPU)[:, None]
    dense, compact = kernels.Matern(0.7), kernels.PiecewisePolynomial(4 * rows**-0.5)
    yield "cholesky, float64", dense, scattered, {"solver": Cholesky(precision="float64")}
    yield "cholesky, mixed", dense, scattered, {"solver": Cholesky(precision="mixed")}
    yield "cg", dense, scattered, {"solver": "cg"}
    yield "sparse-cholesky", compact, scattered[:, :2], {"solver": "sparse-cholesky"}
    yield "sparse cg", compact, scattered[:, :2], {"solver": "cg"}
    yield "toeplitz cg", kernels.Matern(0.05), line, {"solver": "cg"}
    yield "state-space", kernels.Matern(0.05), scattered[:, :1], {"solver": "state-space"}
    yield "low-rank", kernels.Polynomial(degree=3), scattered, {"solver": "low-rank"}
    yield "kronecker", kernels.SquaredExponential(0.2), torch.cartesian_prod(side, side), {"solver": "kronecker"}
    # With every row as a neighbour or an inducing point, the approximations are exact.
    yield "vecchia", dense, scattered[:64], {"approximation": Vecchia(neighbours=64)}
    yield "inducing", dense, scattered[:64], {"approximation": Inducing(points=64)}


def _answers(gp: GP, x: Tensor, y: Tensor, **options: Any) -> dict[str, Tensor]:
    prediction = gp.condition(x, y, progress=False, **options).predict(x[:50] + 0.01)
    likelihood = gp.log_marginal_likelihood(x, y, progress=False, **options)
    slopes = torch.autograd.grad(likelihood, [parameter for parameter in gp.parameters() if parameter.requires_grad])
    return {
        "mean": prediction.mean / y.std(),
        "variance": prediction.variance.log(),
        "likelihood": likelihood.detach().cpu() / len(x),
        "gradient": torch.cat([slope.flatten() for slope in slopes]),
    }


def _targets(x: Tensor) -> Tensor:
    return (6 * x[:, 0]).sin() * (4 * x[:, -1]).cos() + 0.05 * Random(1, CPU).normal(len(x))


def _compare(kernel: kernels.Kernel, x: Tensor, device: torch.device, options: dict[str, Any]) -> dict[str, float]:
    gp, y = GP(kernel, noise_variance=0.01), _targets(x)
    expected = _answers(gp, x, y, solver=Cholesky(precision="float64"), device=CPU)
    found = _answers(gp, x, y, device=device, **options)
    errors = {name: (found[name] - expected[name]).abs().max().item() for name in LIMITS}
    return errors | {"gradient": errors["gradient"] / expected["gradient"].norm().item()}


def _compare_training(x: Tensor, device: torch.device) -> dict[str, float]:
    y, training = _targets(x), Training(objective="neighbours", neighbours=16, steps=5)
    expected, found = (GP().fit(x, y, training=training, device=place, progress=False) for place in (CPU, device))
    return {"likelihood": abs(found.log_marginal_likelihood.item() - expected.log_marginal_likelihood.item()) / len(x)}


def check_solvers(device: Device, rows: int = 2500) -> Iterator[Check]:
    """Each solver's check, as it ends, and last that of training."""
    check_count("rows", rows, 400)  # With fewer, a compact kernel's matrix is not sparse.
    place = resolve_device(device)
    jobs = {name: (_compare, (kernel, x, place, options)) for name, kernel, x, options in _cases(rows)}
    training = _compare_training, (Random(0, CPU).uniform(rows, 4), place)
    for name, (job, arguments) in [*jobs.items(), ("training", training)]:
        began = time.perf_counter()
        try:
            errors, failure = job(*arguments), ""  # type: ignore[operator]
        except (TorchGPError, RuntimeError) as error:
            errors, failure = {}, f"{type(error).__name__}: {error}"
        yield Check(name, errors, time.perf_counter() - began, failure)


def _least_seconds(work: Callable[[], Tensor]) -> tuple[float, Tensor]:
    timings = []
    for _ in range(3):
        began = time.perf_counter()
        (result := work()).flatten()[0].item()  # Reading a value waits for a GPU to finish.
        timings.append(time.perf_counter() - began)
    return min(timings), result


@torch.no_grad()
def throughput(device: Device, rows: int = 2048) -> dict[str, float]:
    """In each precision, 10⁹ flops a second in a matrix multiply."""
    place, rates = resolve_device(device), {}
    with full_precision(place):
        for name, dtype in _PRECISIONS.items():
            square = Random(0, place).normal(rows, rows).to(dtype)
            rates[f"{name} multiply, GFLOP/s"] = 2e-9 * rows**3 / _least_seconds(partial(torch.mm, square, square))[0]
    return rates


@dataclass(frozen=True)
class PathCheck:
    """One way to form a kernel's entries: each job's relative error and 10⁹ entries a second; or why it did not run."""

    precision: str
    loops: str
    errors: dict[str, float]
    rates: dict[str, float]
    absence: str = ""

    @property
    def passed(self) -> bool:
        return all(error <= _PATH_LIMITS[self.precision] for error in self.errors.values())


def _jobs(x: Tensor, dtype: torch.dtype) -> dict[str, Callable[[], Tensor]]:
    """Solvers fill, and take gradients, in float64 alone."""
    with torch.enable_grad():
        operator, vector = kernels.Matern([1.0] * x.shape[1])(x), x[:, :1].to(dtype)

    def gradient() -> Tensor:
        return torch.hstack([one for one in operator.outer_gradient(vector, vector) if one is not None])

    return {"product": lambda: operator.product(vector)} | (
        {"tile": operator.to_dense, "gradient": gradient} if dtype == torch.float64 else {}
    )


@torch.no_grad()
def check_paths(device: Device, rows: int = 4000) -> Iterator[PathCheck]:
    """torch's operations and the fused loops, in each precision, against torch's in float64 on the CPU."""
    place, x = resolve_device(device), Random(0, CPU).uniform(rows, 8)
    with repeated(0):
        expected = {name: job() for name, job in _jobs(x, torch.float64).items()}
    for (precision, dtype), repeats in itertools.product(_PRECISIONS.items(), (0, 10**9)):
        errors, rates = {}, {}
        with full_precision(place), repeated(repeats), engines.recording() as ran:
            for name, job in _jobs(x.to(place), dtype).items():
                seconds, found = _least_seconds(job)
                errors[name] = ((found.cpu() - expected[name]).norm() / expected[name].norm()).item()
                rates[name] = 1e-9 * rows**2 / seconds
        absent = PathCheck(precision, "fused", {}, {}, ran.unfused)
        yield absent if ran.unfused else PathCheck(precision, ran.loops, errors, rates)
