"""A circuit as an ONNX graph in float64. Importing this module imports onnx."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from torchgp.circuits.batched import Plan
from torchgp.circuits.circuit import Step

OPSET = 18
_NAMES = {"maximum": "Max", "minimum": "Min", "lt": "Less", "eq": "Equal", "sum": "ReduceSum", "amax": "ReduceMax"}
_ERF_NODES = 32


class OnnxBackend:
    """A value is the name of a node's result. A Python number among a node's inputs becomes a constant."""

    def __init__(self, arrays: Sequence[np.ndarray], x: str) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[Any, onnx.TensorProto] = {}
        self._arrays = arrays
        self._rows = self.node("Concat", self.node("Shape", x, end=1), self.integers(1), axis=0)

    def node(self, operation: str, *inputs: str | float, name: str = "", **attributes: Any) -> str:
        # onnxruntime folds a true scalar into a neighbouring product, and rounds it to float32 as it does so.
        names = [
            part if isinstance(part, str) else self._constant(part, np.full((1, 1), float(part))) for part in inputs
        ]
        name = name or f"n{len(self.nodes)}"
        self.nodes.append(helper.make_node(operation, names, [name], **attributes))
        return name

    def _constant(self, key: Any, values: np.ndarray) -> str:
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(np.ascontiguousarray(values), f"c{len(self.constants)}")
        return self.constants[key].name

    def integers(self, *values: int) -> str:
        return self._constant(values, np.array(values, dtype=np.int64))

    def array(self, number: int) -> str:
        return self._constant(f"array {number}", self._arrays[number])

    def take(self, value: str, columns: str) -> str:
        return self.node("Gather", value, columns, axis=1)

    def join(self, values: Sequence[str]) -> str:
        return self.node("Concat", *values, axis=1)

    def repeat(self, constant: str) -> str:
        return self.node("Expand", constant, self._rows)

    def reshape(self, value: str, *shape: int) -> str:
        """With this shape in each row."""
        return self.node("Reshape", value, self.integers(0, *shape))

    def apply(self, step: Step, shapes: Sequence[tuple[int, ...]], operands: Sequence[str], table: Any) -> str:
        first = operands[0]
        operation = step.operation
        name = _NAMES.get(operation, operation.capitalize())
        match operation:
            case "lt" | "eq":
                return self.node("Cast", self.node(name, *operands), to=TensorProto.DOUBLE)
            case "where":
                return self.node(name, self.node("Equal", first, 0), operands[2], operands[1])
            case "sum" | "amax":
                return self.node(name, self.reshape(first, *shapes[0]), self.integers(2), keepdims=0)
            case "matmul":
                return self.reshape(self.node("MatMul", self.reshape(first, *shapes[0]), table), step.size)
            case "distances":
                differences = self.node("Sub", self.reshape(first, *shapes[0], 1), table)
                squares = self.node("ReduceSumSquare", differences, self.integers(2), keepdims=0)
                return self.reshape(self.node("Sqrt", squares), step.size)
            case "lookup":
                last = self.node("Sub", self.node("Size", table), self.integers(1))
                last = self.node("Cast", last, to=TensorProto.DOUBLE)
                places = self.node("Min", self.node("Where", self.node("Less", 0, first), first, 0), last)
                return self.node("Gather", table, self.node("Cast", places, to=TensorProto.INT64))
            case "expm1" | "log1p" | "asin" | "atan" | "erf":
                return getattr(self, f"_{operation}")(first)
        return self.node(name, *operands)

    # ONNX lacks these, or onnxruntime has them in float32 alone.

    def _expm1(self, x: str) -> str:
        """(eˣ − 1) / (eˣ + 1) is tanh(x / 2), which keeps its digits near 0."""
        return self.node("Mul", self.node("Tanh", self.node("Mul", x, 0.5)), self.node("Add", self.node("Exp", x), 1))

    def _log1p(self, x: str) -> str:
        """The logarithm of the rounded sum, and then its slope times what the rounding lost."""
        whole = self.node("Add", x, 1)
        lost = self.node("Div", self.node("Sub", x, self.node("Sub", whole, 1)), whole)
        return self.node("Add", self.node("Log", whole), self.node("Where", self.node("Equal", lost, lost), lost, 0))

    def _atan(self, x: str) -> str:
        """From float32's angle t, by adding tan(atan(x) − t)."""
        x = self.node("Max", self.node("Min", x, 1e30), -1e30)
        rough = self.node("Atan", self.node("Cast", x, to=TensorProto.FLOAT))
        angle = self.node("Cast", rough, to=TensorProto.DOUBLE)
        cosine = self.node("Cos", angle)
        sine = self.node("Sin", angle)
        across = self.node("Sub", self.node("Mul", x, cosine), sine)
        return self.node("Add", angle, self.node("Div", across, self.node("Add", cosine, self.node("Mul", x, sine))))

    def _asin(self, x: str) -> str:
        cosine = self.node("Sqrt", self.node("Mul", self.node("Sub", 1, x), self.node("Add", 1, x)))
        return self._atan(self.node("Div", x, cosine))

    def _erf(self, x: str) -> str:
        """2 x / √π times the integral of exp(−x² t²) from 0 to 1, by Gauss's rule. Beyond 6 it is 1 to rounding."""
        nodes, weights = (values[_ERF_NODES:] for values in np.polynomial.legendre.leggauss(2 * _ERF_NODES))
        x = self.node("Max", self.node("Min", x, 6), -6)
        squares = self.node("Unsqueeze", self.node("Mul", x, x), self.integers(2))
        heights = self.node("Exp", self.node("Mul", squares, self._constant("erf nodes", -(nodes**2))))
        integral = self.node("MatMul", heights, self._constant("erf weights", 2 / math.sqrt(math.pi) * weights))
        return self.node("Mul", x, integral)


def onnx_model(
    plan: Plan, arrays: Sequence[np.ndarray], columns: int, names: Sequence[str], shape: Sequence[int]
) -> onnx.ModelProto:
    """From `x` (rows, columns) to outputs of these `names`, each of which has this `shape` in a row."""
    backend = OnnxBackend(arrays, "x")
    outputs = []
    for name, result in zip(names, plan.run(backend, "x"), strict=True):
        backend.node("Reshape", result, backend.integers(0, *shape), name=name)
        outputs.append(helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["rows", *shape]))
    x = helper.make_tensor_value_info("x", TensorProto.DOUBLE, ["rows", columns])
    graph = helper.make_graph(backend.nodes, "posterior", [x], outputs, list(backend.constants.values()))
    return helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", OPSET)])
