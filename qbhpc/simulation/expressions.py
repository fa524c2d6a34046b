"""Formulas in t. They are parsed, checked against a whitelist and interpreted; never executed."""

import ast
import operator
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from qbhpc.runtime.errors import InputError

Formula = Callable[[Any], Any]

_LONGEST, _DEEPEST = 2000, 150
_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "×": "*", "·": "*", "\n": " ", "\r": " ", "\xa0": " "})
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil")},
    "atan": np.arctan,
    "step": lambda x: np.heaviside(x, 1.0),
    "min": np.minimum,
    "max": np.maximum,
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
}
_COMPARISONS: dict[type, Any] = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ALLOWED = f"Use t, pi, e, numbers, + - * / ** %, < <= > >=, and {', '.join(_FUNCTIONS)}."


class _Refused(Exception):
    pass


def parse_expression(text: str) -> Formula:
    """A function of a NumPy float or array. All its numbers are floats, so nothing in it can take long."""
    shown = repr(text if len(text) <= 60 else text[:57] + "...")
    if len(text) > _LONGEST:
        raise InputError(f"the input {shown} is longer than {_LONGEST} characters. Give its samples in a CSV file.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text.translate(_SPELLINGS).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"the input {shown} is neither a formula in t nor an existing file. "
            "Write every product with *, as in 5*t*exp(-t), and close every bracket."
        ) from None
    try:
        return _formula(tree.body, 0)
    except _Refused as cause:
        raise InputError(f"the input {shown} {cause}. {_ALLOWED}") from None


def _formula(node: ast.expr, depth: int) -> Formula:
    if depth > _DEEPEST:
        raise _Refused(f"is nested more than {_DEEPEST} deep")

    def below(child: ast.expr) -> Formula:
        return _formula(child, depth + 1)

    match node:
        case ast.Name(id="t"):
            return lambda t: t
        case ast.Name(id=name) if name in _CONSTANTS:
            return _constant(_CONSTANTS[name])
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _constant(value)
        case ast.UnaryOp(op=ast.UAdd()):
            return below(node.operand)
        case ast.UnaryOp(op=ast.USub()):
            return _unary(operator.neg, below(node.operand))
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            return _binary(_ARITHMETIC[type(node.op)], below(node.left), below(node.right))
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            tests, sides = [_COMPARISONS[type(op)] for op in node.ops], [*map(below, [node.left, *node.comparators])]
            return lambda t: _chain(tests, [side(t) for side in sides])
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS:
            wanted = 2 if name in ("min", "max") else 1
            if len(node.args) != wanted:
                raise _Refused(f"gives {name} {len(node.args)} argument(s), but it takes {wanted}")
            arguments = [*map(below, node.args)]
            return _binary(_FUNCTIONS[name], *arguments) if wanted == 2 else _unary(_FUNCTIONS[name], *arguments)
        case ast.Name(id=name) | ast.Call(func=ast.Name(id=name)) if name not in (*_FUNCTIONS, *_CONSTANTS, "t"):
            raise _Refused(f"has the unknown name {name[:40]!r}")
        case ast.Tuple():
            raise _Refused("has a comma, but decimals take a point and each input its own formula")
    raise _Refused("has something other than arithmetic in it")


def _constant(number: float) -> Formula:
    try:
        value = np.float64(number)
    except OverflowError:
        raise _Refused("has a number that is too large") from None
    return lambda _: value


def _unary(function: Any, operand: Formula) -> Formula:
    return lambda t: function(operand(t))


def _binary(function: Any, left: Formula, right: Formula) -> Formula:
    return lambda t: function(left(t), right(t))


def _chain(tests: list[Any], values: list[Any]) -> Any:
    """1 where every comparison holds and 0 where not; NaN stays NaN."""
    holds = reduce(operator.and_, (test(*pair) for test, pair in zip(tests, pairwise(values), strict=True)))
    undefined = reduce(operator.or_, map(np.isnan, values))
    return np.where(undefined, np.nan, holds)[()]
