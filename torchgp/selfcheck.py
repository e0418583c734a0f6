"""Runs each solver on a device and compares it with float64 Cholesky on the CPU."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgp import kernels
from torchgp.approximations import Inducing, Vecchia
from torchgp.errors import TorchGPError
from torchgp.gp import GP
from torchgp.inputs import check_count
from torchgp.runtime.devices import CPU, Device, full_precision, resolve_device
from torchgp.runtime.randomness import Random
from torchgp.solvers import Cholesky
from torchgp.training.options import Training

LIMITS = {"mean": 1e-4, "variance": 1e-2, "likelihood": 1e-2, "gradient": 1e-1}
"""Of the target's spread; relative; in nats a row; and relative to the gradient's length."""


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


@torch.no_grad()
def throughput(device: Device, rows: int = 2048) -> dict[str, float]:
    """In each precision, 10⁹ flops a second in a matrix multiply, and 10⁹ kernel entries a second in a product."""
    place, rates = resolve_device(device), {}
    random = Random(0, place)
    square, x = random.normal(rows, rows), random.uniform(4 * rows, 8)
    operator = kernels.Matern(1.0)(x)

    def seconds(work: Any, *arguments: Tensor) -> float:
        timings = []
        for _ in range(3):
            began = time.perf_counter()
            work(*arguments)[0, 0].item()  # Reading a value waits for a GPU to finish.
            timings.append(time.perf_counter() - began)
        return min(timings)

    with full_precision(place):
        for name, dtype in (("float32", torch.float32), ("float64", torch.float64)):
            rates[f"{name} multiply, GFLOP/s"] = 2e-9 * rows**3 / seconds(torch.mm, *[square.to(dtype)] * 2)
            rates[f"{name} kernel product, G entries/s"] = 1e-9 * len(x) ** 2 / seconds(operator.product, x.to(dtype))
    return rates
