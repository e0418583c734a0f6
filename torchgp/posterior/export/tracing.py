"""Turning a function of rows into a graph of plain tensor operations, for any number of rows.

Kernels choose their method by looking at hyperparameters and training rows, which `torch.export` cannot follow. Those
are constants in a posterior, so running the function on real rows settles every such choice. It runs on m and on m + 1
rows, and the sizes that differ between the two records become expressions in the number of rows.
"""

import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.overrides import TorchFunctionMode

from torchgp.errors import InputError, TorchGPError

_ROWS = 3
_READS_VALUES = {
    "item",
    "tolist",
    "numpy",
    "equal",
    "allclose",
    "__array__",
    "__bool__",
    "__int__",
    "__float__",
    "__index__",
}
_SHAPED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive"}
_BY_VALUES = "which operations it runs depends on the input's values, or part of it is computed outside torch."


def trace_rows(function: Callable[[Tensor], Tensor], row: Tensor, label: str, checks: bool = False) -> nn.Module:
    """A module for `function`, which maps (m, D) to (m, k) row by row. `row` is one valid row, (D,).

    A function that looks at its input's values is refused, unless it only `checks` them in order to raise errors.
    """
    try:
        first, second = (_Recorder(checks).run(function, row.repeat(rows, 1)) for rows in (_ROWS, _ROWS + 1))
        if [constant.shape for constant in first.buffers()] != [constant.shape for constant in second.buffers()]:
            raise InputError("part of it is computed outside torch, or by torch.func.")
        _generalise(first.graph, second.graph)
    except TorchGPError as error:
        raise InputError(f"{label} cannot be exported: {error}") from None
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{label} cannot be exported: {str(error).splitlines()[0]}") from error

    def by_name(used: fx.Node) -> Any:
        return _Result(used.name)

    steps = [(n.op, n.name, n.target, *fx.map_arg((n.args, n.kwargs), by_name)) for n in first.graph.nodes]
    return _Traced(steps, dict(first.named_buffers()))


@dataclass(frozen=True)
class _Result:
    """Stands for the result of an earlier step."""

    name: str


class _Traced(nn.Module):
    """A graph that is pickled as its steps. A `GraphModule` would be traced again, which sizes in the rows defeat."""

    def __init__(self, steps: list[tuple[Any, ...]], constants: dict[str, Tensor]) -> None:
        super().__init__()
        graph, nodes = fx.Graph(), dict[str, fx.Node]()
        for kind, name, target, *arguments in steps:
            args, kwargs = fx.node.map_aggregate(arguments, lambda a: nodes[a.name] if isinstance(a, _Result) else a)
            nodes[name] = graph.create_node(kind, target, args, kwargs, name)
        self.steps, self.module = steps, fx.GraphModule(constants, graph)

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Traced, (self.steps, dict(self.module.named_buffers()))


class _Recorder(TorchFunctionMode):
    """Writes down each torch call that gives or changes a tensor. Tensors from elsewhere become buffers.

    It counts the `tests` of the input's values for truth, and gives the `contrary` one the opposite answer.
    """

    def __init__(self, checks: bool, contrary: int | None = None) -> None:
        super().__init__()
        self.checks, self.contrary, self.graph, self.root = checks, contrary, fx.Graph(), nn.Module()
        self.nodes: dict[Tensor, fx.Node] = {}
        self.from_input: set[fx.Node] = set()
        self.tests = 0

    @torch.no_grad()
    def run(self, function: Callable[[Tensor], Tensor], x: Tensor) -> fx.GraphModule:
        function(x.clone())  # Whatever it caches on a first call must not be in just one of the records.
        self.nodes[x] = self.graph.placeholder("x")
        self.from_input.add(self.nodes[x])
        with self:
            result = function(x)
        self.graph.output(self._argument(result))
        record = fx.GraphModule(self.root, self.graph)
        if self.contrary is None and not all(_merely_checks(function, x, test, record) for test in range(self.tests)):
            raise InputError(_BY_VALUES)
        return record

    def _argument(self, value: Any) -> Any:
        if isinstance(value, list | tuple | range):
            return (tuple if isinstance(value, tuple) else list)(map(self._argument, value))
        if not isinstance(value, Tensor):
            return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        if value not in self.nodes:
            name = f"constant{len(self.nodes)}"
            self.root.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))
            self.nodes[value] = self.graph.get_attr(name)
        return self.nodes[value]

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name, kwargs = function(*args, **(kwargs or {})), function.__name__, kwargs or {}
        if name in _READS_VALUES | _SHAPED_BY_VALUES and self.nodes.get(args[0]) in self.from_input:
            if self.checks and name == "__bool__":
                self.tests += 1
                return result != (self.tests - 1 == self.contrary)
            if self.contrary is None:
                raise InputError(_BY_VALUES)
        several = isinstance(result, list | tuple) and result and isinstance(result[0], Tensor)
        if not (isinstance(result, Tensor) or several or name == "__setitem__"):
            return result
        given, options = self._argument(args), {key: self._argument(value) for key, value in kwargs.items()}
        if name == "__get__":
            node = self.graph.call_function(getattr, (given[0], function.__self__.__name__))
        elif getattr(Tensor, name, None) is function or function.__qualname__.startswith("Tensor"):
            node = self.graph.call_method(name, given, options)
        else:
            node = self.graph.call_function(function, given, options)
        outputs = (
            {}
            if result is None
            else {result: node}
            if not several
            else {part: self.graph.call_function(operator.getitem, (node, place)) for place, part in enumerate(result)}
        )
        if self.from_input.intersection(node.all_input_nodes) and not (
            name.startswith("new_") or name.endswith("_like")
        ):
            self.from_input.update([node, *outputs.values(), *(given[:1] if result is None else ())])
        self.nodes.update(outputs)
        return result


def _merely_checks(function: Callable[[Tensor], Tensor], x: Tensor, test: int, record: fx.GraphModule) -> bool:
    """Whether the opposite answer to a `test` leads to an error or to the same `record`, and not to another branch."""
    with warnings.catch_warnings(action="ignore"):
        try:
            other = _Recorder(True, contrary=test).run(function, x.clone())
        except Exception:
            return True
    return other.code == record.code and all(map(torch.equal, other.buffers(), record.buffers()))


def _generalise(graph: fx.Graph, larger: fx.Graph) -> None:
    nodes, others = list(graph.nodes), list(larger.nodes)
    if [node.target for node in nodes] != [node.target for node in others]:
        raise InputError("which operations it runs depends on the number of rows.")
    with graph.inserting_after(nodes[0]):
        rows = graph.call_method("size", (nodes[0], 0))

    def merged(value: Any, other: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(merged(*pair) for pair in zip(value, other, strict=True))
        if isinstance(value, slice):
            return slice(merged(value.start, other.start), merged(value.stop, other.stop), value.step)
        if type(value) is not int or value == other:
            return value
        slope = other - value
        size = graph.call_function(operator.mul, (rows, slope))
        return graph.call_function(operator.add, (size, value - slope * _ROWS))

    for node, other in zip(nodes, others, strict=True):
        with graph.inserting_before(node):
            node.args = merged(node.args, other.args)
            node.kwargs = {name: merged(value, other.kwargs[name]) for name, value in node.kwargs.items()}
