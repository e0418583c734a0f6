"""A posterior as a module of plain tensors, which `torch.export` accepts and which then runs without torchgp."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchgp.approximations.inducing import Projection
from torchgp.errors import InputError, MemoryLimitError, NumericalError
from torchgp.posterior.export.tracing import trace_rows
from torchgp.posterior.output_block import Block
from torchgp.posterior.posterior import Posterior
from torchgp.runtime.memory import format_bytes
from torchgp.runtime.randomness import Random
from torchgp.solvers.weight_space import WeightSpace

_CHECKED_ROWS = 16
_TOLERANCE = 1e-3


class Predictor(nn.Module):
    """Maps x, rows x columns, to `(mean, variance, observed_variance)`, or to the mean alone. Results are float64.

    It holds a rows x training rows matrix, so give it long inputs in batches. It does not check them: NaN gives NaN.
    """

    def __init__(self, parts: list["_Outputs"], order: list[int], flat: bool) -> None:
        super().__init__()
        self.parts, self.order, self.flat = nn.ModuleList(parts), order, flat

    def forward(self, x: Tensor) -> Tensor | tuple[Tensor, ...]:
        joined = [torch.cat(same, 1) for same in zip(*(part(x.double()) for part in self.parts), strict=True)]
        results = [one[:, 0] if self.flat else torch.stack([one[:, at] for at in self.order], 1) for one in joined]
        return results[0] if len(results) == 1 else tuple(results)


class _Outputs(nn.Module):
    """The outputs that share one matrix.

    With c = k(x, X), the mean is c · weights (book, 2.25) and the variance k(x, x) − |c · explained|² (2.26). In weight
    space c holds the features or the inducing points' covariances, and |c · uncertain|² is added (2.11).
    """

    weights: Tensor
    coefficients: Tensor
    coefficient_root: Tensor
    explained: Tensor
    uncertain: Tensor
    scales: Tensor
    noise: Tensor

    def __init__(self, block: Block, variance: bool) -> None:
        super().__init__()
        self.count, self.variance, kernel, trend = block.count, variance, block.system.kernel, block.trend
        cross, weights = _cross_and_weights(block)
        self.keeps_prior = (
            block.solver.name != "low-rank" and getattr(block.solver, "method", "") != "subset_of_regressors"
        )

        def trend_terms(x: Tensor) -> Tensor:
            offset, basis = trend.evaluate(block.prior.mean, x, block.data.outputs)
            return torch.cat(
                [offset, basis, block.prior.mean(x) @ trend.unseen if trend.unseen.numel() else x[:, :0]], 1
            )

        row, label = block.data.x[0], f"The kernel {type(kernel).__name__}"
        self.cross = trace_rows(cross, row, label)
        self.trend = trace_rows(trend_terms, row, "The mean function", checks=True)
        coefficients, factor = block.coefficients
        buffers = {"weights": weights, "coefficients": coefficients}
        if variance:
            self.prior_variance = trace_rows(lambda x: kernel.diagonal(x)[:, None], row, label)
            buffers["explained"], buffers["uncertain"] = _variance_roots(block, self.keeps_prior)
            buffers |= {"coefficient_root": _inverse_transpose(factor), "noise": block.shared_noise()}
            buffers["scales"] = block.scales.square()
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        cross, trend, end = self.cross(x), self.trend(x), self.weights.shape[1]
        smoothed = cross @ self.weights
        unexplained = trend[:, self.count : end] - smoothed[:, self.count :]
        mean = trend[:, : self.count] + smoothed[:, : self.count] + unexplained @ self.coefficients
        if not self.variance:
            return (mean,)
        shared = _squares(cross @ self.uncertain)
        if self.keeps_prior:
            shared = shared + self.prior_variance(x) - _squares(cross @ self.explained)
        variance = (shared.clamp(min=0) + _squares(unexplained @ self.coefficient_root)) * self.scales
        # As in a posterior, a coefficient that the data say nothing about makes the variance infinite.
        variance = variance.masked_fill(
            _squares(trend[:, end:]) > 1e-16 * _squares(trend[:, self.count : end]), torch.inf
        )
        return mean, variance, variance + self.noise


@torch.no_grad()
def build(posterior: Posterior, variance: bool = True) -> Predictor:
    """The module for `posterior`, checked against it. Variances need a dense matrix of 8 n² bytes; means do not."""
    if posterior._models[0].kernel.takes_text:
        raise InputError("A model on strings cannot be exported, since its inputs are not tensors.")
    parts = [_Outputs(block, variance) for block in posterior._blocks]
    predictor = Predictor(parts, posterior._order, posterior._data.flat).eval()
    _check(predictor, posterior, variance)
    return predictor


def _cross_and_weights(block: Block) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    kernel, state = block.system.kernel, block.mean_state
    if block.solver.name == "low-rank":
        return kernel.features, state["coefficients"]
    if block.solver.name == "inducing":
        return lambda x: kernel.dense(x, state["centres"]), state["weights"]
    if block.solver.approximate:
        raise InputError(f"The {block.solver.name!r} approximation cannot be exported: it searches for neighbours.")
    return lambda x: kernel.dense(x, block.system.x), block.weights


def _variance_roots(block: Block, keeps_prior: bool) -> tuple[Tensor, Tensor]:
    """The matrices `explained` and `uncertain`."""
    system = block.system
    if block.solver.name in ("low-rank", "inducing") and isinstance(prepared := block.prepared, WeightSpace):
        features = prepared.identity()
        features = prepared.basis.unwhiten(features) if isinstance(prepared, Projection) else features
        return features if keeps_prior else features[:, :0], prepared.whiten(features)
    if (needed := 24 * system.rows**2) > system.budget:
        raise MemoryLimitError(
            f"Exporting variances for {system.rows:,} training rows needs {format_bytes(needed)}, but "
            f"{format_bytes(system.budget)} are available. Use predictor(variance=False), or inducing points."
        )
    matrix = system.operator.between(system.x).to_dense()
    matrix.diagonal().add_(system.noise + block.first_report.jitter * system.diagonal)
    matrix, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        raise NumericalError("The dense covariance matrix is singular. Add noise, or use predictor(variance=False).")
    return _inverse_transpose(matrix), matrix.new_zeros(system.rows, 0)


def _inverse_transpose(lower: Tensor) -> Tensor:
    identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower.T, identity, upper=True)


def _squares(matrix: Tensor) -> Tensor:
    return matrix.square().sum(1, keepdim=True)


def _check(predictor: Predictor, posterior: Posterior, variance: bool) -> None:
    """Tracing takes whatever passes through NumPy for a constant, so compare on rows that it has not seen."""
    x, y = posterior._data.x, posterior._data.y
    ends = [x[Random(seed, x.device).subset(len(x), min(len(x), _CHECKED_ROWS))] for seed in (0, 1)]
    rows = torch.cat([ends[0], ends[0].lerp(ends[1], 0.3)])
    spread = (y - y.nanmean(0)).nan_to_num().abs().max().item() or 1.0
    if variance:
        (mean, latent, _), expected = predictor(rows), posterior.predict(rows)
        same = torch.allclose(latent, expected.variance, rtol=0.02, atol=(_TOLERANCE * spread) ** 2)
    else:
        mean, same = predictor(rows), True
    if not (same and torch.allclose(mean, posterior.mean(rows), rtol=1e-9, atol=_TOLERANCE * spread)):
        raise InputError("The model cannot be exported: part of its kernel or mean is computed outside torch.")
