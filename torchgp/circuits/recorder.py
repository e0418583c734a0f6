"""Follows torch's operations on one row, and writes them down as steps.

The operations really run, so whatever depends on hyperparameters alone is settled, and becomes a constant. Beside the
memory of each tensor that depends on the row lies a shadow, which holds its numbers' slots, with 0 for a constant. So
views, and operations in place, need no handling, and an operation that only moves numbers is run on the shadows.
"""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchgp.circuits.circuit import ELEMENTWISE, Argument, Foreign, Step
from torchgp.circuits.indexing import Indexing
from torchgp.circuits.rewrites import REWRITES, flattened

# The places of the arguments that each of these moves. The others say how, and must be constants.
_MOVES = {
    **dict.fromkeys(("cat", "stack", "clone", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "zero"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "embedding"), (0,)),
    **dict.fromkeys(("copy", "fill", "slice_scatter", "select_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("index_put", "constant_pad_nd"), (0, 2)),
    **dict.fromkeys(("index_copy", "scatter"), (0, 3)),
}
_VIEWS = ("_unsafe_view", "squeeze_", "unsqueeze_", "transpose_", "t_", "detach_", "as_strided_")
_OF_TRUTHS = {"add": "logical_or", "bitwise_and": "logical_and", "bitwise_or": "logical_or"}
_OF_TRUTHS |= {"bitwise_xor": "logical_xor", "bitwise_not": "logical_not"}
# A larger table is known by its address, and is not copied.
_LARGEST_COPIED = 2**18
_LIBRARIES = str(Path(torch.__file__).parent), str(Path(__file__).parent)


class Unrecordable(Exception):
    """Says why, and names the function that was running."""

    def __init__(self, reason: str, called: str = "") -> None:
        super().__init__(f"in {called or caller()}, {reason}")


def caller() -> str:
    """The innermost function that is neither torch's nor the recorder's."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return frame.f_code.co_qualname.replace(".<locals>", "")


class Read(NamedTuple):
    """A truth value that depends on the row, as Python saw it."""

    value: bool
    called: str


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


@functools.cache
def _is_composite(function: Any) -> bool:
    return torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), "CompositeImplicitAutograd")


@functools.cache
def _decompositions() -> Any:
    return torch._decomp.core_aten_decompositions()


class Recorder(TorchDispatchMode):
    """Equal steps are kept once.

    Python is told the opposite of the truth value in the slot `contrary`. From then on what cannot be recorded is let
    through, since it may only be making an error's message, and the record is marked as `incomplete`.
    """

    def __init__(self, contrary: int = 0) -> None:
        super().__init__()
        self.contrary = contrary
        self.steps: list[Step] = []
        self.reads: dict[int, Read] = {}
        self.incomplete = False
        self._known: dict[Any, Step] = {}
        self._free = 1
        self._shadows: dict[int, Tensor] = {}
        self._held: list[Any] = []  # So that no address is used twice.

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Or the first operation would import torch's compiler, which takes seconds."""
        return False

    def input(self, example: Tensor) -> Tensor:
        """A copy of `example`, whose numbers are the circuit's next inputs."""
        with torch._C._DisableTorchDispatch():
            tensor = example.detach().clone(memory_format=torch.contiguous_format)
            step = self._append(Step("input", self._free, tensor.numel()))
            self._assign(tensor, step.slots)
        return tensor

    def follows(self, tensor: Tensor) -> bool:
        """Whether any of its numbers depend on the row."""
        with torch._C._DisableTorchDispatch():
            return self._has_shadow(tensor) and bool(self._shadow(tensor).any())

    def slots(self, value: Tensor | float) -> np.ndarray:
        """In its shape. Constants get theirs now."""
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            if isinstance(value, Tensor):
                slots = self._shadow(value).cpu().numpy().copy()
                numbers = _numbers(value)
            else:
                slots = np.zeros((), dtype=np.int64)
                numbers = np.array(float(value))
        is_constant = slots == 0
        if is_constant.any():
            slots[is_constant] = self.step("constant", int(is_constant.sum()), table=numbers[is_constant])
        return slots

    def step(self, operation: str, size: int, *operands: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
        """The slots of its results."""
        content: Any = None
        if table is not None and table.size > _LARGEST_COPIED and operation != "constant":
            content = table.ctypes.data, table.shape, table.strides
        elif table is not None:
            table = table.copy()
            content = table.tobytes(), table.shape
        key = operation, content, *((slots.tobytes(), slots.shape) for slots in operands)
        if key not in self._known:
            self._known[key] = self._append(Step(operation, self._free, size, operands, table))
        return self._known[key].slots

    def refuse(self, refusal: Unrecordable) -> None:
        if self.contrary not in self.reads:
            raise refusal
        self.incomplete = True

    def _append(self, step: Step) -> Step:
        self.steps.append(step)
        self._free += step.size
        return step

    # Shadows.

    def _has_shadow(self, tensor: Tensor) -> bool:
        return torch._C._has_storage(tensor) and tensor.untyped_storage()._cdata in self._shadows

    def _shadow(self, tensor: Tensor) -> Tensor:
        if not self._has_shadow(tensor):
            return torch.zeros(tensor.shape, dtype=torch.int64, device=tensor.device)
        whole = self._shadows[tensor.untyped_storage()._cdata]
        return whole.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _assign(self, tensor: Tensor, slots: np.ndarray | Tensor) -> None:
        if not tensor.numel():
            return
        if not self._has_shadow(tensor):
            storage = tensor.untyped_storage()
            size = storage.nbytes() // tensor.element_size()
            self._shadows[storage._cdata] = torch.zeros(size, dtype=torch.int64, device=tensor.device)
            self._held.append(storage)
        self._shadow(tensor).copy_(torch.as_tensor(slots).reshape(tensor.shape))

    # Operations.

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = function.overloadpacket.__name__
        if not any(map(self.follows, _tensors([*args, *kwargs.values()]))):
            return function(*args, **kwargs)
        if _is_composite(function):  # Such as `reshape`, which is a view only where it can be.
            with self:
                return function._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        if function.is_view or name in _VIEWS or name.endswith("_like") or name.startswith("new_"):
            return function(*args, **kwargs)
        try:
            if name in ("_local_scalar_dense", "equal", "allclose"):
                return self._read(args)
            options = {key: value for key, value in kwargs.items() if key != "out"}
            found = self._lower(function, name.removesuffix("_"), args, options)
        except Unrecordable as refusal:
            self.refuse(refusal)
            return function(*args, **kwargs)
        result = function(*args, **kwargs)
        results = list(_tensors([result]))
        for tensor, slots in zip(results, found(results), strict=True):
            self._assign(tensor, slots)
        return result

    def _read(self, args: Any) -> bool:
        tensor = args[0]
        if len(args) > 1 or tensor.dtype != torch.bool:
            raise Unrecordable("which operations run depends on the input's values.")
        slot = self.slots(tensor).item()
        value = bool(tensor)
        self.reads.setdefault(slot, Read(value, caller()))
        return not value if slot == self.contrary else value

    def _lower(self, function: Any, name: str, args: Any, options: Any) -> Callable[[list[Tensor]], Sequence[Any]]:
        """Record the operation before it overwrites anything. Returns a function from its results to their slots."""
        if all(tensor.dtype == torch.bool for tensor in _tensors(args)):
            name = _OF_TRUTHS.get(name, name)
        slots: Any = self._moved(function, name, args, options)
        if slots is None:
            slots = self._primitive(name, args, options)
        if slots is not None:
            return lambda results: [slots]
        is_masked = name == "index" and any(index.dtype == torch.bool for index in _tensors(args[1]))
        if is_masked or (torch.Tag.dynamic_output_shape in function.tags and name != "index"):
            raise Unrecordable("the shape of a tensor depends on the input's values.")
        shadows = self._rewritten(function, name, args, options)
        if shadows is not None:
            return lambda results: shadows
        return self._foreign(function, name, args, options)

    def _moved(self, function: Any, name: str, args: Any, options: Any) -> Tensor | None:
        places = _MOVES.get(name)
        if places is None:
            return None
        accumulates = "reduce" in options or (name == "index_put" and any(args[3:]))
        others = [value for place, value in enumerate(args) if place not in places]
        if accumulates or any(map(self.follows, _tensors(others))):
            return None

        def shadow(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return list(map(shadow, value))
            return self._shadow(value).clone() if isinstance(value, Tensor) else 0

        moved = [shadow(value) if place in places else value for place, value in enumerate(args)]
        return (function.overloadpacket if function._overloadname == "out" else function)(*moved, **options)

    def _primitive(self, name: str, args: Any, options: Any) -> np.ndarray | None:
        first = args[0]
        if name in ELEMENTWISE and options.get("alpha", 1) == 1 and not options.get("rounding_mode"):
            if name == "pow" and not all(isinstance(value, Tensor) for value in args):
                return None
            operands = [slots.flatten() for slots in np.broadcast_arrays(*map(self.slots, args))]
            return self.step(name, len(operands[0]), *operands)
        if name in ("sum", "amax"):
            slots = flattened(torch.from_numpy(self.slots(first)), args[1] if len(args) > 1 else None).numpy()
            return slots[:, 0] if slots.shape[1] == 1 else self.step(name, len(slots), slots)
        if name == "mm" and not self.follows(args[1]):
            return self._against("matmul", first, args[1])
        if name == "mm" and not self.follows(first):
            return self._against("matmul", args[1].T, first.T).T
        if name == "_cdist_forward" and args[2] == 2 and args[1].ndim == first.ndim == 2 and not self.follows(args[1]):
            return self._against("distances", first, args[1].T)
        if name == "_to_copy":
            dtype = options.get("dtype") or first.dtype
            are_whole = not first.is_floating_point() and dtype != torch.bool
            if dtype.is_floating_point or dtype == first.dtype or are_whole:
                return self._shadow(first).cpu().numpy()
        return None

    def _against(self, operation: str, rows: Tensor, matrix: Tensor) -> np.ndarray:
        shape = len(rows), matrix.shape[1]
        return self.step(operation, shape[0] * shape[1], self.slots(rows), table=_numbers(matrix)).reshape(shape)

    def _rewritten(self, function: Any, name: str, args: Any, options: Any) -> list[Tensor] | None:
        rewrite = REWRITES.get(name) or Indexing(self.follows, self._look_up).rewrites().get(name)
        is_borrowed = rewrite is None
        if is_borrowed:
            rewrite = _decompositions().get(_out_of_place(function, name))
        if rewrite is None:
            return None
        count = len(self.steps)
        with self, torch.no_grad():
            result = rewrite(*args, **options)
        if result is NotImplemented or (is_borrowed and any(step.foreign for step in self.steps[count:])):
            return None
        return [self._shadow(tensor).clone() for tensor in _tensors([result])]

    def _look_up(self, table: Tensor, places: Tensor) -> Tensor:
        table = table.flatten().double()
        if self.follows(table):
            return table.where(places[..., None] == torch.arange(len(table), device=table.device), 0.0).sum(-1)
        with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
            values = table[places]
            slots = self.step("lookup", places.numel(), self.slots(places).flatten(), table=_numbers(table))
            self._assign(values, slots)
        return values

    def _foreign(self, function: Any, name: str, args: Any, options: Any) -> Callable[[list[Tensor]], Sequence[Any]]:
        operands = tuple(self.slots(value) for value in tree_leaves((args, options)) if isinstance(value, Tensor))
        places = iter(range(len(operands)))
        arguments = tree_map_only(Tensor, lambda tensor: Argument(next(places), tensor.dtype), (args, options))
        foreign = Foreign(str(_out_of_place(function, name)), arguments, caller())

        def slots_of(results: list[Tensor]) -> list[np.ndarray]:
            sizes = [result.numel() for result in results]
            if not sizes:
                return []
            step = self._append(Step("foreign", self._free, sum(sizes), operands, foreign=foreign))
            return np.split(step.slots, np.cumsum(sizes)[:-1])

        return slots_of


def _numbers(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().cpu().numpy()


def _out_of_place(function: Any, name: str) -> Any:
    if not function._schema.is_mutable:
        return function
    packet = getattr(getattr(torch.ops, function.namespace), name, function.overloadpacket)
    overload = function._overloadname
    return getattr(packet, overload or "default", packet) if "out" not in overload else packet
