"""Turning a function of rows into a graph of plain tensor operations, for any number of rows.

Kernels choose their method by looking at hyperparameters and training rows, which `torch.export` cannot follow. Those
are constants in a posterior, so running the function on real rows settles every such choice. It runs on m and on m + 1
rows, and the sizes that differ between the two records become expressions in the number of rows.
"""

import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode

from torchgp.errors import InputError, TorchGPError

_ROWS = 3
_READS = {"item": lambda value: value, "__bool__": bool, "__int__": int, "__float__": float, "__index__": int}
_SHAPED_BY_VALUES = ("nonzero", "masked_select", "unique")
_MARK = torch.ops.aten.isneginf.default


def trace_rows(function: Callable[[Tensor], Tensor], row: Tensor, label: str, checks: bool = False) -> nn.Module:
    """A module for `function`, which maps (m, D) to (m, k) row by row. `row` is one valid row, (D,).

    A function that looks at its input's values is refused, unless it only `checks` them in order to raise errors.
    """
    try:
        first, second = (_checked_record(function, row.repeat(rows, 1), checks) for rows in (_ROWS, _ROWS + 1))
        if [constant.shape for constant in first.buffers()] != [constant.shape for constant in second.buffers()]:
            raise InputError("part of it is computed outside torch.")
        _generalise(first.graph, second.graph)
    except TorchGPError as error:
        raise InputError(f"{label} cannot be exported: {error}") from None
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{label} cannot be exported: {str(error).splitlines()[0]}") from error
    # The constants are still the posterior's own tensors, or views of them.
    constants = [*first.named_parameters(), *first.named_buffers()]
    copies = {name: each.detach().clone(memory_format=torch.contiguous_format) for name, each in constants}
    steps = []
    for node in first.graph.nodes:
        arguments = fx.map_arg((node.args, node.kwargs), lambda used: cast(Any, _Result(used.name)))
        # An operator of torch's cannot be pickled, so it goes by its name.
        steps.append(
            (node.op, node.name, str(node.target) if str(node.target).startswith("aten.") else node.target, *arguments)
        )
    return _Traced(steps, copies)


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
            if kind == "call_function" and isinstance(target, str):
                target = operator.attrgetter(target)(torch.ops)
            nodes[name] = graph.create_node(kind, target, args, kwargs, name)
        self.steps, self.module = steps, fx.GraphModule(constants, graph)

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Traced, (self.steps, dict(self.module.named_buffers()))


class _Reads(TorchFunctionMode):
    """Reads a tensor's value where the tracer would refuse to, and leaves a mark on that tensor in the graph.

    The `contrary` read gets the opposite answer.
    """

    def __init__(self, contrary: int | None) -> None:
        super().__init__()
        self.contrary, self.kinds = contrary, list[str]()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (kind := getattr(function, "__name__", "")) not in _READS or args[0].numel() != 1:
            return function(*args, **(kwargs or {}))
        value = _READS[kind](np.array(args[0].tolist()).item())
        _MARK(args[0])
        self.kinds.append(kind)
        return not value if len(self.kinds) - 1 == self.contrary else value


def _record(
    function: Callable[[Tensor], Tensor], x: Tensor, contrary: int | None = None
) -> tuple[fx.GraphModule, dict[int, str]]:
    """The graph; and the kind of each read of a value that depends on the input, by its number among all reads."""
    reads = _Reads(contrary)

    def reading(rows: Tensor) -> Tensor:
        with reads:
            return function(rows)

    module, from_input, marks = make_fx(reading)(x), set[fx.Node](), []
    for node in module.graph.nodes:
        node.meta.clear()
        if node.op == "placeholder" or from_input.intersection(node.all_input_nodes):
            from_input.add(node)
        if node.target is _MARK and not node.users:
            marks.append(node)
    if any(name in str(node.target) for node in from_input for name in _SHAPED_BY_VALUES) and contrary is None:
        return module, {-1: "shape"}
    for mark in marks:
        module.graph.erase_node(mark)
    module.recompile()
    return module, {number: reads.kinds[number] for number, mark in enumerate(marks) if mark in from_input}


@torch.no_grad()
def _checked_record(function: Callable[[Tensor], Tensor], x: Tensor, checks: bool) -> fx.GraphModule:
    def merely_checks(number: int) -> bool:
        """Whether the opposite answer leads to an error or to the same record, and not to another branch."""
        with warnings.catch_warnings(action="ignore"):
            try:
                other = _record(function, x.clone(), number)[0]
            except Exception:
                return True
        return other.code == module.code and all(map(torch.equal, other.buffers(), module.buffers()))

    function(x.clone())  # Whatever it caches on a first call must not be in just one of the records.
    module, reads = _record(function, x.clone())
    if not all(checks and kind == "__bool__" and merely_checks(number) for number, kind in reads.items()):
        raise InputError("which operations it runs depends on the input's values.")
    return module


def _generalise(graph: fx.Graph, larger: fx.Graph) -> None:
    nodes, others = list(graph.nodes), list(larger.nodes)
    if [node.target for node in nodes] != [node.target for node in others]:
        raise InputError("which operations it runs depends on the number of rows.")
    with graph.inserting_after(nodes[0]):
        rows = graph.call_method("size", (nodes[0], 0))

    def merged(value: Any, other: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(merged(*pair) for pair in zip(value, other, strict=True))
        if type(value) is not int or value == other:
            return value
        slope = other - value
        size = graph.call_function(operator.mul, (rows, slope))
        return graph.call_function(operator.add, (size, value - slope * _ROWS))

    for node, other in zip(nodes, others, strict=True):
        with graph.inserting_before(node):
            node.args = merged(node.args, other.args)
            node.kwargs = {name: merged(value, other.kwargs[name]) for name, value in node.kwargs.items()}
