"""torch's operations in terms of those that a circuit has. Each takes the arguments of the operator of its name."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Dimensions = int | Sequence[int] | None


def flattened(x: Tensor, dim: Dimensions) -> Tensor:
    """With the dimensions that are to be reduced made into one, the last."""
    given = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
    reduced = sorted({place % x.ndim for place in given}) if x.ndim else []
    kept = [place for place in range(x.ndim) if place not in reduced]
    length = math.prod(x.shape[place] for place in reduced)
    return x.permute([*kept, *reduced]).reshape(math.prod(x.shape[place] for place in kept), length)


def _number(value: Any, like: Any) -> Tensor:
    return value.double() if isinstance(value, Tensor) else like.new_full((), value, dtype=torch.float64)


def _truth(x: Tensor) -> Tensor:
    return x.double() if x.dtype == torch.bool else (x != 0).double()


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x.double() if min is None else x.double().maximum(_number(min, x))
    return x if max is None else x.minimum(_number(max, x))


def _trunc(x: Tensor) -> Tensor:
    return torch.where(x < 0, -(-x).floor(), x.floor())


def _round(x: Tensor, decimals: int = 0) -> Tensor:
    """Halves go to the even number."""
    x = x * 10.0**decimals
    raised = (x + 0.5).floor()
    return torch.where(raised - x == 0.5, 2 * (raised / 2).floor(), raised) / 10.0**decimals


def _power(x: Any, exponent: Any) -> Tensor:
    special: dict[float, Callable[[], Tensor]] = {
        1: lambda: x,
        2: lambda: x * x,
        3: lambda: x * x * x,
        0.5: lambda: x.sqrt(),
        -0.5: lambda: 1 / x.sqrt(),
        -1: lambda: 1 / x,
        -2: lambda: 1 / (x * x),
    }
    if not isinstance(exponent, Tensor) and exponent in special:
        return special[exponent]()
    return torch.pow(_number(x, exponent), _number(exponent, x))


def _divide(x: Tensor, y: Any, rounding_mode: str | None = None) -> Tensor:
    ratio = x.double() / y
    if rounding_mode is None:
        return ratio
    return ratio.floor() if rounding_mode == "floor" else _trunc(ratio)


def _asinh(x: Tensor) -> Tensor:
    size = torch.where(x < 0, -x, x)  # `abs` has no slope at 0.
    value = (size + size * (size / (1 + (1 + size * size).sqrt()))).log1p()
    return torch.where(x < 0, -value, value)


def _logaddexp(x: Tensor, y: Tensor) -> Tensor:
    larger = torch.where(x < y, y, x)
    return larger + (torch.where(x < y, x, y) - larger).exp().log1p()


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    sign = 1 - 2 * (y < 0).double()
    is_steep = x.abs() < y.abs()
    angle = (torch.where(is_steep, -x, y) / torch.where(is_steep, y, x.where(x != 0, 1.0))).atan()
    return angle + sign * math.pi * torch.where(is_steep, 0.5, (x < 0).double())


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    largest = torch.finfo(x.dtype).max
    x = x.where(x == x, nan or 0.0).where(x != math.inf, largest if posinf is None else posinf)
    return x.where(x != -math.inf, -largest if neginf is None else neginf)


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh()) / 2
    return x * (1 + (x / math.sqrt(2)).erf()) / 2


def _product(x: Tensor, dim: Dimensions = None, *_: Any, **__: Any) -> Tensor:
    factors = flattened(x.double(), dim)
    return functools.reduce(torch.mul, factors.unbind(1), factors.new_ones(len(factors)))


def _norm(x: Tensor, ord: float = 2, dim: Dimensions = None, *_: Any, **__: Any) -> Tensor:
    x = flattened(x, dim)
    if ord == math.inf:
        return x.abs().amax(1)
    return (x * x).sum(1).sqrt() if ord == 2 else (x.abs() ** ord).sum(1) ** (1 / ord)


def _argmax(x: Tensor, dim: Dimensions = None, *_: Any) -> Tensor:
    """The first of equals."""
    x = flattened(x.double(), dim)
    places = torch.arange(x.shape[1], dtype=x.dtype, device=x.device)
    return places.where(x == x.amax(1, keepdim=True), math.inf).amin(1)


def _max(x: Tensor, dim: Any = None, *_: Any) -> Any:
    return flattened(x, dim).amax(1) if dim is None else (x.amax(dim), _argmax(x, dim))


def _min(x: Tensor, dim: Any = None, *_: Any) -> Any:
    return flattened(x, dim).amin(1) if dim is None else (x.amin(dim), _argmax(-x.double(), dim))


def _logsumexp(x: Tensor, dim: Dimensions, *_: Any) -> Tensor:
    x = flattened(x, dim)
    peak = x.amax(1)
    return peak + (x - peak[:, None]).exp().sum(1).log()


def _log_softmax(x: Tensor, dim: int, *_: Any) -> Tensor:
    return x - x.logsumexp(dim, keepdim=True)


def _cumsum(x: Tensor, dim: int, **_: Any) -> Tensor:
    ones = torch.ones(x.shape[dim], x.shape[dim], dtype=torch.float64, device=x.device)
    return (x.double().movedim(dim, -1) @ ones.triu()).movedim(-1, dim)


def _searchsorted(edges: Tensor, x: Tensor, right: bool = False, side: str | None = None, **options: Any) -> Tensor:
    if options.get("sorter") is not None:
        edges = edges.gather(-1, options["sorter"])
    edges = edges if edges.ndim == 1 else edges[..., None, :]
    is_below = ~(x[..., None] < edges) if right or side == "right" else edges < x[..., None]
    return is_below.double().sum(-1)


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    dimensions = list(range(-len(shape), 0))
    mean = x.mean(dimensions, keepdim=True)
    factor = ((x - mean).square().mean(dimensions, keepdim=True) + eps).rsqrt()
    return (x - mean) * factor * (1 if weight is None else weight) + (0 if bias is None else bias), mean, factor


def _batch_norm(
    x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, training: bool, _: float, eps: float
) -> Any:
    if training:
        return NotImplemented
    standard = (x.movedim(1, -1) - mean) / (variance + eps).sqrt()
    return (standard * (1 if weight is None else weight) + (0 if bias is None else bias)).movedim(-1, 1), mean, mean


def _cholesky(matrix: Tensor, upper: bool = False, **_: Any) -> tuple[Tensor, Tensor]:
    """Column by column, for the small matrices that a row may have."""
    columns = []
    for place in range(matrix.shape[-1]):
        column = matrix[..., place] / matrix[..., place, place, None].sqrt()
        matrix = matrix - column[..., :, None] * column[..., None, :]
        columns.append(column)
    lower = torch.stack(columns, -1).tril()
    failed = (~(lower.diagonal(dim1=-2, dim2=-1) > 0)).any(-1)
    return lower.mT if upper else lower, failed


def _solve_triangular(matrix: Tensor, rhs: Tensor, upper: bool, left: bool = True, unitriangular: bool = False) -> Any:
    if not left:
        return _solve_triangular(matrix.mT, rhs.mT, not upper, True, unitriangular).mT
    places = range(matrix.shape[-1])
    solved = {}
    for place in reversed(places) if upper else places:
        solved[place] = rhs[..., place, :] / (1 if unitriangular else matrix[..., place, place, None])
        rhs = rhs - matrix[..., place, None] * solved[place][..., None, :]
    return torch.stack([solved[place] for place in places], -2)


REWRITES: dict[str, Callable[..., Any]] = {
    # Arithmetic.
    "add": lambda x, y, alpha=1: x + alpha * y,
    "sub": lambda x, y, alpha=1: x - alpha * y,
    "rsub": lambda x, y, alpha=1: torch.sub(_number(y, x), x.double(), alpha=alpha),
    "neg": lambda x: x * -1,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "reciprocal": lambda x: torch.div(_number(1, x), x),
    "addcmul": lambda x, y, z, value=1: x + (y * z if value == 1 else y * z * value),
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "lerp": lambda x, y, share: x + share * (y - x),
    "pow": _power,
    "remainder": lambda x, y: x - y * _divide(x, y, "floor"),
    "fmod": lambda x, y: x - y * _divide(x, y, "trunc"),
    "trunc": _trunc,
    "frac": lambda x: x - _trunc(x),
    "_to_copy": lambda x, dtype, **_: x != 0 if dtype == torch.bool else _trunc(x),
    "ceil": lambda x: -(-x).floor(),
    "round": _round,
    "sign": lambda x: (x > 0).double() - (x < 0).double(),
    "sgn": lambda x: x.sign(),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "nan_to_num": _nan_to_num,
    "masked_fill": lambda x, mask, value: torch.where(mask, _number(value, x), x.double()),
    # Functions.
    "rsqrt": lambda x: x**-0.5,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "exp2": lambda x: (x * math.log(2)).exp(),
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "logaddexp": _logaddexp,
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "tan": lambda x: x.sin() / x.cos(),
    "acos": lambda x: math.pi / 2 - x.asin(),
    "atan2": _atan2,
    "sinh": lambda x: (x.expm1() - (-x).expm1()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": _asinh,
    "atanh": lambda x: (x.log1p() - (-x).log1p()) / 2,
    "erfc": lambda x: 1 - x.erf(),
    # Networks.
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "silu": lambda x: x * x.sigmoid(),
    "relu": lambda x: x.where(~(x <= 0), 0.0),
    "leaky_relu": lambda x, negative_slope=0.01: x.where(x > 0, x * negative_slope),
    "elu": lambda x, alpha=1, scale=1, input_scale=1: scale * x.where(x > 0, alpha * (x * input_scale).expm1()),
    "gelu": _gelu,
    "softplus": lambda x, beta=1, threshold=20: x.where(x * beta > threshold, (x * beta).exp().log1p() / beta),
    "_log_softmax": _log_softmax,
    "_softmax": lambda x, dim, _: _log_softmax(x, dim).exp(),
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    # Truth values.
    "gt": lambda x, y: _number(y, x) < x,
    "le": lambda x, y: (x < y).double() + (x == y).double(),
    "ge": lambda x, y: _number(y, x) <= x,
    "ne": lambda x, y: ~(x == y),
    "isnan": lambda x: x != x,
    "isinf": lambda x: x.abs() == math.inf,
    "logical_not": lambda x: x == 0,
    "logical_and": lambda x, y: _truth(x) * _truth(y),
    "logical_or": lambda x, y: _truth(x).maximum(_truth(y)),
    "logical_xor": lambda x, y: _truth(x) != _truth(y),
    # Reductions. Their results are given the right shape afterwards.
    "mean": lambda x, dim=None, *_, **__: flattened(x, dim).sum(1) / flattened(x, dim).shape[1],
    "nansum": lambda x, dim=None, *_, **__: flattened(x.where(x == x, 0.0), dim).sum(1),
    "prod": _product,
    "amin": lambda x, dim=None, *_: -flattened(-x.double(), dim).amax(1),
    "max": _max,
    "min": _min,
    "argmax": _argmax,
    "argmin": lambda x, dim=None, *_: _argmax(-x.double(), dim),
    "any": lambda x, dim=None, *_: flattened(_truth(x), dim).sum(1) > 0,
    "all": lambda x, dim=None, *_: flattened(1 - _truth(x), dim).sum(1) == 0,
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "cumsum": _cumsum,
    "searchsorted": _searchsorted,
    "bucketize": lambda x, edges, **options: _searchsorted(edges, x, **options),
    # Matrices.
    "dot": lambda x, y: x[None] @ y[:, None],
    "mv": lambda x, y: x @ y[:, None],
    "mm": lambda x, y: (x[:, None] * y.T).sum(-1),
    "bmm": lambda x, y: torch.stack([first @ second for first, second in zip(x, y, strict=True)]),
    "addmm": lambda x, y, z, beta=1, alpha=1: beta * x + alpha * (y @ z),
    "_cdist_forward": lambda x, y, p, _=None: _norm(x[..., :, None, :] - y[..., None, :, :], p, -1),
    "_euclidean_dist": lambda x, y: torch.ops.aten._cdist_forward(x, y, 2.0, None),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
