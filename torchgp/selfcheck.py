"""Runs each solver and each fused loop on a device, and compares them with torch's float64 on the CPU."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchgp import kernels
from torchgp.approximations import Inducing, Vecchia
from torchgp.gp import GP
from torchgp.inputs import check_count
from torchgp.operators.fused.choice import repeated
from torchgp.operators.tiled import KernelOperator, fill
from torchgp.runtime import engines
from torchgp.runtime.compiler import compiler_is_installed
from torchgp.runtime.devices import CPU, Device, resolve_device
from torchgp.runtime.memory import allocate, chunk_rows, spans
from torchgp.runtime.precision import full_precision
from torchgp.runtime.randomness import Random
from torchgp.solvers import Cholesky
from torchgp.training.options import Training

LIMITS = {"mean": 1e-4, "variance": 1e-2, "likelihood": 1e-2, "gradient": 1e-1}
"""Of the target's spread; relative; in nats a row; and relative to the gradient's length."""
PRECISIONS = {"float32": torch.float32, "float64": torch.float64}
FEWEST_ROWS = 400
"""With fewer, a compact kernel's matrix is not sparse."""
_PATH_LIMITS = {"float32": 1e-5, "float64": 1e-11}
_SAMPLED_ROWS = 1000
_MANY_VECTORS = 25

Result = TypeVar("Result")


@dataclass(frozen=True)
class Timing(Generic[Result]):
    """The least `seconds` of several calls. The first took `warm_up_seconds` more, as it compiled what it needed."""

    seconds: float
    warm_up_seconds: float
    result: Result


def timed(work: Callable[[], Result], device: torch.device, calls: int = 3) -> Timing[Result]:
    """Each call starts on an idle device, and ends when the device is idle again."""

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.current_stream(device).synchronize()
        return time.perf_counter()

    seconds = []
    results: list[Result] = []
    for _ in range(calls):
        results.clear()  # Two results may not fit.
        began = now()
        results.append(work())
        seconds.append(now() - began)
    return Timing(min(seconds), seconds[0] - min(seconds), results[0])


def compiler_for(device: torch.device) -> str:
    """The package that compiles the fused loops, which is also their name in a report."""
    return "numba" if device.type == "cpu" else "triton"


def default_rows(device: torch.device) -> int:
    """Enough to be fused unasked, and to span several panels and tiles."""
    return 3200 if device.type == "cpu" else 5000


@contextlib.contextmanager
def _using_loops(fused: bool) -> Iterator[engines.Engines]:
    """Inside the block every matrix is fused, or none is."""
    with repeated(10**9 if fused else 0), engines.recording() as ran:
        yield ran


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


# The solvers.


@dataclass(frozen=True)
class Check:
    """One solver's errors, by the names of `LIMITS`, and any other `failure`."""

    name: str
    errors: dict[str, float]
    seconds: float
    failure: str = ""
    fused: bool = False

    @property
    def passed(self) -> bool:
        return not self.failure and all(error <= LIMITS[name] for name, error in self.errors.items())


@dataclass(frozen=True)
class _Answers:
    """`values` are by the names of `LIMITS`, in units that make their differences the errors. They are on the CPU."""

    values: dict[str, Tensor]
    loops: str

    def errors(self, expected: "_Answers") -> dict[str, float]:
        errors = {name: (value - expected.values[name]).abs().max().item() for name, value in self.values.items()}
        if "gradient" in errors:
            errors["gradient"] /= expected.values["gradient"].norm().item()
        return errors


class _Problem:
    """Seeded targets at the rows `x`, and what a solver makes of them."""

    def __init__(self, kernel: kernels.Kernel, x: Tensor) -> None:
        self.kernel = kernel
        self.x = x
        self.y = (6 * x[:, 0]).sin() * (4 * x[:, -1]).cos() + 0.05 * Random(1, CPU).normal(len(x))

    @functools.cached_property
    def expected(self) -> _Answers:
        with _using_loops(fused=False):
            return self.answers(solver=Cholesky(precision="float64"), device=CPU)

    def answers(self, **options: Any) -> _Answers:
        gp = GP(self.kernel, noise_variance=0.01)
        posterior = gp.condition(self.x, self.y, progress=False, **options)
        prediction = posterior.predict(self.x[:50] + 0.01)
        likelihood = gp.log_marginal_likelihood(self.x, self.y, progress=False, **options)
        parameters = [parameter for parameter in gp.parameters() if parameter.requires_grad]
        values = {
            "mean": prediction.mean / self.y.std(),
            "variance": prediction.variance.log(),
            "likelihood": likelihood.detach().cpu() / len(self.x),
            "gradient": torch.cat([part.flatten() for part in torch.autograd.grad(likelihood, parameters)]),
        }
        return _Answers(values, posterior.report.loops)


class _TrainingProblem(_Problem):
    def answers(self, **options: Any) -> _Answers:
        training = Training(objective="neighbours", neighbours=16, steps=5, search=False)
        posterior = GP().fit(self.x, self.y, training=training, progress=False, **options)
        return _Answers({"likelihood": posterior.log_marginal_likelihood.cpu() / len(self.x)}, posterior.report.loops)


@dataclass(frozen=True)
class Case:
    """A problem, and the options that choose its solver. A `dense` one forms every entry of its matrix."""

    name: str
    problem: _Problem
    options: dict[str, Any]
    dense: bool = False


def solver_cases(rows: int) -> list[Case]:
    check_count("rows", rows, FEWEST_ROWS)
    x = Random(0, CPU).uniform(rows, 4)
    side = torch.linspace(0, 1, int(rows**0.5), dtype=torch.float64, device=CPU)
    line = torch.linspace(0, 1, rows, dtype=torch.float64, device=CPU)[:, None]
    scattered = _Problem(kernels.Matern(0.7), x)
    compact = _Problem(kernels.PiecewisePolynomial(4 * rows**-0.5), x[:, :2])
    grid = _Problem(kernels.SquaredExponential(0.2), torch.cartesian_prod(side, side))
    small = _Problem(kernels.Matern(0.7), x[:64])
    return [
        Case("cholesky, float64", scattered, {"solver": Cholesky(precision="float64")}, dense=True),
        Case("cholesky, mixed", scattered, {"solver": Cholesky(precision="mixed")}, dense=True),
        Case("cg", scattered, {"solver": "cg"}, dense=True),
        Case("training", _TrainingProblem(kernels.Matern(), x), {"solver": "cholesky"}, dense=True),
        Case("sparse-cholesky", compact, {"solver": "sparse-cholesky"}),
        Case("sparse cg", compact, {"solver": "cg"}),
        Case("toeplitz cg", _Problem(kernels.Matern(0.05), line), {"solver": "cg"}),
        Case("state-space", _Problem(kernels.Matern(0.05), x[:, :1]), {"solver": "state-space"}),
        Case("low-rank", _Problem(kernels.Polynomial(degree=3), x), {"solver": "low-rank"}),
        Case("kronecker", grid, {"solver": "kronecker"}),
        # With every row as a neighbour or an inducing point, the approximations are exact.
        Case("vecchia", small, {"approximation": Vecchia(neighbours=64)}),
        Case("inducing", small, {"approximation": Inducing(points=64)}),
    ]


def check_case(case: Case, device: torch.device, fused: bool) -> Check:
    """A `fused` check fails if any matrix went back to torch's operations."""
    try:
        expected = case.problem.expected
        with _using_loops(fused) as ran:
            timing = timed(lambda: case.problem.answers(device=device, **case.options), device, calls=1)
    except Exception as error:  # Compilers and drivers raise classes of their own, and the other checks go on.
        return Check(case.name, {}, 0.0, _described(error), fused)
    wanted_loops = compiler_for(device) if fused else "torch"
    failure = ""
    if fused and ran.unfused:
        failure = f"Not fused, since {ran.unfused}."
    elif case.dense and timing.result.loops != wanted_loops:
        failure = f"The entries came from {timing.result.loops}, not from {wanted_loops}."
    return Check(case.name, timing.result.errors(expected), timing.seconds, failure, fused)


def check_solvers(device: Device, rows: int | None = None) -> Iterator[Check]:
    """Each solver's check, as it ends: with torch's operations, and then fused, if the compiler is installed."""
    place = resolve_device(device)
    for case in solver_cases(default_rows(place) if rows is None else rows):
        yield check_case(case, place, fused=False)
        if compiler_is_installed(compiler_for(place)):
            yield check_case(case, place, fused=True)


# The ways to form a kernel's entries.


@dataclass(frozen=True)
class PathCheck:
    """For each job on a kernel matrix: its relative error, 10⁹ entries a second, and the seconds of warming up."""

    precision: str
    loops: str
    errors: dict[str, float] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)
    warm_up_seconds: dict[str, float] = field(default_factory=dict)
    failure: str = ""

    def agrees(self, job: str) -> bool:
        return self.errors[job] <= _PATH_LIMITS[self.precision]

    @property
    def passed(self) -> bool:
        return not self.failure and all(map(self.agrees, self.errors))


class _Matrix:
    """Jobs on the whole of k(x, x), whose results are cut to a sample of rows, so that a CPU can check any size."""

    def __init__(self, kernel: kernels.Kernel, rows: int, columns: int) -> None:
        self.kernel = kernel
        self.x = Random(0, CPU).uniform(rows, columns)
        self.vectors = Random(1, CPU).uniform(rows, _MANY_VECTORS)
        self.sample = slice(None, None, math.ceil(rows / _SAMPLED_ROWS))

    def _operator(self, x1: Tensor, x2: Tensor | None = None) -> KernelOperator:
        """The plain tiled matrix, whatever structure the kernel has."""
        with torch.enable_grad():
            return self.kernel(x1).between(x1, x2)

    def _gradient(self, operator: KernelOperator, weights: Tensor) -> Tensor:
        parts = operator.outer_gradient(weights, weights)
        return torch.cat([part.cpu().flatten() for part in parts if part is not None])

    def expected(self) -> dict[str, Tensor]:
        sampled = self.x[self.sample]
        with _using_loops(fused=False):
            entries = self._operator(sampled, self.x).to_dense()
            gradient = self._gradient(self._operator(sampled), self.vectors[self.sample, :1])
        products = entries @ self.vectors
        return {
            "fill": entries[:, self.sample],
            "product": products[:, :1],
            f"product by {_MANY_VECTORS}": products,
            "cross product": products[:, :1],
            "gradient": gradient,
        }

    def jobs(self, device: torch.device, dtype: torch.dtype) -> dict[str, Callable[[], Tensor]]:
        x = self.x.to(device)
        vectors = self.vectors.to(device, dtype)
        symmetric = self._operator(x)
        cross = self._operator(x, x)
        jobs = {
            "fill": lambda: self._filled(symmetric, dtype),
            "product": lambda: symmetric.product(vectors[:, :1])[self.sample],
            f"product by {_MANY_VECTORS}": lambda: symmetric.product(vectors)[self.sample],
            "cross product": lambda: cross.product(vectors[:, :1])[self.sample],
        }
        if dtype == torch.float64:  # Solvers take gradients in float64 alone.
            weights = torch.zeros_like(vectors[:, :1])
            weights[self.sample] = vectors[self.sample, :1]
            jobs["gradient"] = lambda: self._gradient(symmetric, weights)
        return jobs

    def _filled(self, operator: KernelOperator, dtype: torch.dtype) -> Tensor:
        """One strip of rows at a time, as a factorisation fills them."""
        rows = len(self.x)
        step = self.sample.step
        height = min(rows, step * max(1, chunk_rows(rows, operator.device) // step))
        strip = allocate(height, rows, dtype, operator.device)
        tiles = operator.tiles(dtype)
        sampled = []
        for span in spans(rows, height):
            filled = fill(tiles, strip[: span.stop - span.start], span.start)
            sampled.append(filled[self.sample, self.sample].clone())
        return torch.cat(sampled)


def _check_path(
    matrix: _Matrix, expected: dict[str, Tensor], device: torch.device, precision: str, fused: bool
) -> PathCheck:
    loops = compiler_for(device) if fused else "torch"
    check = PathCheck(precision, loops)
    try:
        with full_precision(device), _using_loops(fused) as ran:
            for name, job in matrix.jobs(device, PRECISIONS[precision]).items():
                timing = timed(job, device, calls=2)
                if ran.loops != loops or ran.unfused:
                    return PathCheck(precision, loops, failure=f"Not fused, since {ran.unfused or 'no loop ran'}.")
                check.errors[name] = ((timing.result.cpu() - expected[name]).norm() / expected[name].norm()).item()
                check.rates[name] = 1e-9 * len(matrix.x) ** 2 / timing.seconds
                check.warm_up_seconds[name] = timing.warm_up_seconds
    except Exception as error:  # As in `check_case`.
        return replace(check, failure=_described(error))
    return check


@torch.no_grad()
def check_paths(
    device: Device, rows: int = 4000, columns: int = 8, kernel: kernels.Kernel | None = None
) -> Iterator[PathCheck]:
    """In each precision, torch's operations, and the fused loops if the compiler is installed. By default a Matern."""
    place = resolve_device(device)
    matrix = _Matrix(kernels.Matern([1.0] * columns) if kernel is None else kernel, rows, columns)
    expected = matrix.expected()
    for precision in PRECISIONS:
        yield _check_path(matrix, expected, place, precision, fused=False)
        if compiler_is_installed(compiler_for(place)):
            yield _check_path(matrix, expected, place, precision, fused=True)


@torch.no_grad()
def throughput(device: Device, rows: int = 2048) -> dict[str, float]:
    """In each precision, 10⁹ flops a second in a matrix multiply."""
    place = resolve_device(device)
    rates = {}
    with full_precision(place):
        for name, dtype in PRECISIONS.items():
            square = Random(0, place).normal(rows, rows).to(dtype)
            seconds = timed(functools.partial(torch.mm, square, square), place).seconds
            rates[f"{name} multiply, GFLOP/s"] = 2e-9 * rows**3 / seconds
    return rates
