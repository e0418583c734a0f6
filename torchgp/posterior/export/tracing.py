"""Turning a function of rows into a graph of plain tensor operations, for any number of rows.

Kernels choose their method by looking at hyperparameters and training rows, which `torch.export` cannot follow. Those
are constants in a posterior, so running the function on real rows settles every such choice. It runs on m and on m + 1
rows, and the sizes that differ between the two records become expressions in the number of rows.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.experimental.proxy_tensor import make_fx

from torchgp.errors import InputError, TorchGPError

_ROWS = 3
_READS_VALUES = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "aten.equal", "allclose")


def trace_rows(function: Callable[[Tensor], Tensor], row: Tensor, label: str, checks: bool = False) -> fx.GraphModule:
    """A module for `function`, which maps (m, D) to (m, k) row by row. `row` is one valid row, (D,).

    A function that looks at its input's values is refused, unless it only `checks` them in order to raise errors.
    """
    try:
        first, second = (_record(function, row.repeat(rows, 1), checks) for rows in (_ROWS, _ROWS + 1))
        if [constant.shape for constant in first.buffers()] != [constant.shape for constant in second.buffers()]:
            raise InputError("part of it is computed outside torch.")
        _generalise(first.graph, second.graph)
    except TorchGPError as error:
        raise InputError(f"{label} cannot be exported: {error}") from None
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{label} cannot be exported: {str(error).splitlines()[0]}") from error
    first.recompile()
    # The constants are still the posterior's own tensors, or views of them.
    for name, constant in [*first.named_parameters(), *first.named_buffers()]:
        delattr(first, name)
        first.register_buffer(name, constant.detach().clone(memory_format=torch.contiguous_format))
    return first


@torch.no_grad()
def _record(function: Callable[[Tensor], Tensor], x: Tensor, checks: bool) -> fx.GraphModule:
    function(x.clone())  # Whatever it caches on a first call must not be in just one of the records.
    module = make_fx(lambda rows: function(rows), _error_on_data_dependent_ops=False)(x)
    from_input: set[fx.Node] = set()
    for node in list(module.graph.nodes):
        node.meta.clear()
        if node.op == "placeholder" or from_input.intersection(node.all_input_nodes):
            from_input.add(node)
        if any(name in str(node.target) for name in _READS_VALUES):
            if node in from_input and not (checks and not node.users):
                raise InputError("which operations it runs depends on the input's values.")
            if not node.users:
                module.graph.erase_node(node)
    return module


def _generalise(graph: fx.Graph, larger: fx.Graph) -> None:
    nodes, others = list(graph.nodes), list(larger.nodes)
    if [node.target for node in nodes] != [node.target for node in others]:
        raise InputError("which operations it runs depends on the number of rows.")
    with graph.inserting_after(nodes[0]):
        rows = graph.call_function(torch.ops.aten.sym_size.int, (nodes[0], 0))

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
