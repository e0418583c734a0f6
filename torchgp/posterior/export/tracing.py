"""Turning a function of rows into a graph of plain tensor operations, for any number of rows.

Kernels choose their method by looking at hyperparameters and training rows, which `torch.export` cannot follow. Those
are constants in a posterior, so running the function on real rows settles every such choice. It runs on m and on m + 1
rows, and the sizes that differ between the two records become expressions in the number of rows.
"""

import operator
from collections.abc import Callable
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


def trace_rows(function: Callable[[Tensor], Tensor], row: Tensor, label: str, checks: bool = False) -> fx.GraphModule:
    """A module for `function`, which maps (m, D) to (m, k) row by row. `row` is one valid row, (D,).

    A function that looks at its input's values is refused, unless it only `checks` them in order to raise errors.
    """
    try:
        first, second = (_Recorder(checks).run(function, row.repeat(rows, 1)) for rows in (_ROWS, _ROWS + 1))
        if [constant.shape for constant in first.buffers()] != [constant.shape for constant in second.buffers()]:
            raise InputError("part of it is computed outside torch.")
        _generalise(first.graph, second.graph)
    except TorchGPError as error:
        raise InputError(f"{label} cannot be exported: {error}") from None
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{label} cannot be exported: {str(error).splitlines()[0]}") from error
    first.recompile()
    return first


class _Recorder(TorchFunctionMode):
    """Writes down each torch call that gives or changes a tensor. Tensors from elsewhere become buffers."""

    def __init__(self, checks: bool) -> None:
        super().__init__()
        self.checks, self.graph, self.root = checks, fx.Graph(), nn.Module()
        self.nodes: dict[Tensor, fx.Node] = {}
        self.from_input: set[fx.Node] = set()

    @torch.no_grad()
    def run(self, function: Callable[[Tensor], Tensor], x: Tensor) -> fx.GraphModule:
        function(x.clone())  # Whatever it caches on a first call must not be in just one of the records.
        self.nodes[x] = self.graph.placeholder("x")
        self.from_input.add(self.nodes[x])
        with self:
            result = function(x)
        self.graph.output(self._argument(result))
        return fx.GraphModule(self.root, self.graph)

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
        reads = name in _READS_VALUES | _SHAPED_BY_VALUES and not (self.checks and name == "__bool__")
        if reads and self.nodes.get(args[0]) in self.from_input:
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
