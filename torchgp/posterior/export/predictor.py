"""A posterior as a module of plain tensors, which `torch.export` accepts and which then runs without torchgp."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgp.circuits.torch_backend import TorchBackend
from torchgp.errors import InputError
from torchgp.posterior.export.graph import Graph, graph_of, require_agreement
from torchgp.posterior.export.stand_ins import Servable

# As a share of the means' range.
_MOST_LOSS = 0.01


class Predictor(nn.Module):
    """Maps x, rows x columns, to `(mean, variance, observed_variance)`, or to the mean alone.

    It holds a rows x training rows matrix, so give it long inputs in batches. It does not check them: NaN gives NaN.
    Results are float64. After `float()` they are float32, but the arithmetic stays in float64: a GP's weights are
    large and cancel, and its variances are small differences.

    Attributes:
        inputs: What each column of x holds, as in the metadata of an ONNX file.
    """

    rows: Tensor

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.inputs = graph.columns.described()
        self._plan = graph.plan
        self._shape = graph.shape
        self._count = len(graph.arrays)
        self._dtype = torch.float64
        self.register_buffer("rows", graph.rows.clone(), persistent=False)
        for number, array in enumerate(graph.arrays):
            tensor = torch.from_numpy(array).to(graph.rows.device, copy=True, memory_format=torch.contiguous_format)
            self.register_buffer(f"array_{number}", tensor)

    def forward(self, x: Tensor) -> Tensor | tuple[Tensor, ...]:
        results = [result.to(self._dtype) for result in self._run(x)]
        return results[0] if len(results) == 1 else tuple(results)

    def _run(self, x: Tensor) -> list[Tensor]:
        if x.ndim != 2 or x.shape[1] != len(self.inputs):
            raise InputError(f"x must be rows x {len(self.inputs)} column(s), but its shape is {tuple(x.shape)}.")
        arrays = [getattr(self, f"array_{number}") for number in range(self._count)]
        results = self._plan.run(TorchBackend(arrays, x.shape[0]), x.double())
        return [result if self._shape else result[:, 0] for result in results]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast changes the type of the results alone."""
        probe = fn(self.rows.new_zeros(0, dtype=self._dtype))
        if probe.dtype != self._dtype:
            self._require_digits(probe.dtype)
            self._dtype = probe.dtype

        def moved(tensor: Tensor) -> Tensor:
            return fn(tensor) if probe.dtype == torch.float64 else tensor.to(probe.device)

        return super()._apply(moved, recurse)

    @torch.no_grad()
    def _require_digits(self, dtype: torch.dtype) -> None:
        mean = self._run(self.rows)[0]
        loss = (self._run(self.rows.to(dtype))[0].to(dtype) - mean).abs().amax(0)
        allowed = _MOST_LOSS * (mean.amax(0) - mean.amin(0))
        if not (loss <= allowed.where(allowed > 0, _MOST_LOSS * mean.abs().amax(0))).all():
            raise InputError(
                f"{dtype} would lose too much: rounding the inputs and the results to it moves the means by up to "
                f"{loss.max():.3g}. Take the large offset off x or y before fitting, or stay in float64."
            )


def build_predictor(posterior: Servable, variance: bool) -> Predictor:
    return checked_predictor(posterior, graph_of(posterior, variance))


def checked_predictor(posterior: Servable, graph: Graph) -> Predictor:
    predictor = Predictor(graph).eval()
    columns = graph.columns

    def answer(table: Any) -> list[Tensor]:
        return predictor._run(columns.to_exported(columns.numbers(table)).to(graph.rows.device))

    require_agreement(posterior, columns, answer, "exported")
    return predictor
