"""Many small regressions in the hands of the loops that numba compiles."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgp.operators.fused.cpu.lanes_job import TASK, LanesJob, scratch_size
from torchgp.operators.fused.cpu.tiles import launch
from torchgp.operators.fused.program import Program
from torchgp.operators.fused.tiles import FusedTiles
from torchgp.operators.jitter import JITTERS, beyond_jitter
from torchgp.runtime.context import ContextFunction
from torchgp.runtime.devices import CPU
from torchgp.runtime.memory import allocate, chunk_rows, chunks, spans

_LADDER = np.array(JITTERS)
_NO_FORMULA = Program((), (), (), 0)


class CompiledRegressions:
    """Among rows with these `coordinates` (n, depth) in the pairings of `tiles`, and this `noise` (n,)."""

    def __init__(self, tiles: FusedTiles, coordinates: Tensor, noise: Tensor, own: int) -> None:
        self.program = tiles.program
        self.edges = tiles.edges
        self.own = own
        self.table = torch.cat([coordinates, noise[:, None]], 1).contiguous()
        self.parameters = tiles.inputs[2].double()

    def batches(self, count: int, width: int) -> list[slice]:
        # No block is stored, and each backward pass costs a pass over the table, so the spans are long.
        return list(spans(count, max(chunk_rows(width, CPU), len(self.table) // 8)))

    def weights(self, members: Tensor, known: Tensor | None = None) -> Tensor:
        return _Weights.apply(self, members.contiguous(), known, self.table, self.parameters)

    def evaluate(self, members: Tensor) -> Tensor:
        count, width = members.shape
        weights = allocate(count, width * self.own, torch.float64, CPU).unflatten(1, (width, self.own))
        for span in chunks(count, width**2 / 64, CPU):  # Between two calls, Ctrl-C is heard.
            self._run("regress", self.program, members[span], weights=weights[span])
        return weights

    def gradient(self, members: Tensor, on_weights: Tensor) -> tuple[Tensor, Tensor]:
        """For the table and for the parameters."""
        count, width = members.shape
        on_table = torch.zeros_like(self.table)
        on_parameters = torch.zeros_like(self.parameters)
        batches = chunks(count, width * self.table.shape[1], CPU)
        on_members = self.table.new_empty(batches[0].stop, width, self.table.shape[1])
        for span in batches:
            batch = members[span]
            parts = self.table.new_empty(-(-len(batch) // TASK), len(self.parameters))
            outputs: dict[str, Any] = {"on_members": on_members, "on_parameters": parts, "on_table": on_table}
            self._run("pull_regression", self.program, batch, weights=on_weights[span].contiguous(), **outputs)
            self._run("add_to_rows", _NO_FORMULA, batch, torch.get_num_threads(), **outputs)
            on_parameters += parts.sum(0)
        return on_table, on_parameters

    def _run(self, loop: str, program: Program, members: Tensor, tasks: int | None = None, **outputs: Tensor) -> None:
        count, width = members.shape
        tasks = tasks or -(-count // TASK)
        threads = max(1, min(torch.get_num_threads(), tasks))
        depth = self.table.shape[1] - 1
        size = scratch_size(width, depth, len(program.pairings) + program.parameters)
        failures = np.zeros(tasks)
        job = LanesJob(
            table=self.table,
            rows=len(self.table),
            depth=depth,
            edges=self.edges,
            parameters=self.parameters,
            members=members,
            count=count,
            width=width,
            own=self.own,
            jitters=_LADDER,
            rungs=len(_LADDER),
            tasks=tasks,
            scratch=self.table.new_empty(threads, size),
            scratch_size=size,
            failures=failures,
            **outputs,
        )
        launch(loop, program, 64, job, threads)
        if failures.any():
            raise beyond_jitter("A neighbourhood's covariance")


class _Weights(ContextFunction):
    """The backward pass factorises again, which is quicker than storing the factors."""

    @staticmethod
    def forward(
        ctx: Any, regressions: CompiledRegressions, members: Tensor, known: Tensor | None, *inputs: Tensor
    ) -> Tensor:
        ctx.regressions = regressions
        ctx.members = members
        return regressions.evaluate(members) if known is None else known.detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, on_weights: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.regressions.gradient(ctx.members, on_weights)
