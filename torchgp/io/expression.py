"""Short expressions such as `Matern(nu=1.5) * Periodic + Linear`, turned into specs.

Python's parser gives the syntax tree, and only the nodes listed here are read from it. Nothing is evaluated.
"""

import ast
import warnings
from typing import Any

from torchgp.errors import InputError

MAX_CHARACTERS = 10_000

_COMBINATIONS = {ast.Add: "Sum", ast.Mult: "Product"}
_WORDS = {"true": True, "false": False, "null": None, "inf": float("inf")}


def parse_expression(text: str) -> dict[str, Any]:
    """The spec that `text` describes: a mapping of `type` and constructor keywords."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"An expression may have {MAX_CHARACTERS:,} characters, and this one has {len(text):,}.")
    shown = repr(text if len(text) < 200 else text[:200] + "...")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()), mode="eval").body
        spec = _part(tree)
    except SyntaxError as error:
        raise InputError(f"Cannot parse {shown}: {error.msg}. An example: Matern(nu=1.5) + Linear.") from None
    except (RecursionError, MemoryError):
        raise InputError(f"Cannot parse {shown}: it is nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"Cannot parse {shown}: {error}") from None
    if not isinstance(spec, dict) or "type" not in spec:
        raise InputError(f"{shown} names nothing to build. An example: Matern(nu=1.5) + Linear.")
    return spec


def _part(node: ast.expr) -> Any:
    """Where a kernel is expected, a bare name is that kernel with its defaults."""
    return {"type": node.id} if isinstance(node, ast.Name) else _value(node)


def _dotted_name(node: ast.expr) -> str:
    """Such as `Matern` or `mine.Wiggly`; empty for anything else."""
    if isinstance(node, ast.Attribute):
        owner = _dotted_name(node.value)
        return owner and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=None | bool() | int() | float() | str() as value):
            return value
        case ast.Name(id=word):
            return _WORDS.get(word, word)
        case ast.UnaryOp(op=ast.USub(), operand=operand) if isinstance(number := _value(operand), int | float):
            return -number
        case ast.BinOp(left=ast.Constant(value=int() | float() as top), op=ast.Div(), right=ast.Constant(value=low)):
            if isinstance(low, int | float) and low != 0:
                return top / low
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value(item) for item in items]
        case ast.Dict(keys=keys, values=items) if all(keys):
            return {str(_value(key)): _value(item) for key, item in zip(keys, items, strict=True) if key}
        case ast.Attribute() if _dotted_name(node):
            return {"type": _dotted_name(node)}
        case ast.Call(func=called, args=[_, *_]) if _dotted_name(called):
            raise ValueError(f"give the settings of {_dotted_name(called)} by keyword, as in Matern(nu=1.5).")
        case ast.Call(func=called, keywords=keywords) if _dotted_name(called) and all(word.arg for word in keywords):
            name = _dotted_name(called)
            settings = {keyword.arg: _value(keyword.value) for keyword in keywords}
            if len(settings) < len(keywords):
                raise ValueError(f"{name} is given the same keyword twice.")
            return {**settings, "type": name} if "type" in settings else {"type": name, **settings}
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
            return {"type": "Power", "kernel": _part(base), "exponent": _value(exponent)}
        case ast.BinOp(op=ast.Add() | ast.Mult() as operator):
            parts = []
            while isinstance(node, ast.BinOp) and type(node.op) is type(operator):
                parts.append(_part(node.right))
                node = node.left
            return {"type": _COMBINATIONS[type(operator)], "kernels": [_part(node), *reversed(parts)]}
    raise ValueError(f"{ast.unparse(node)!r} is not allowed. Use names, keywords, numbers, lists, +, * and **.")
