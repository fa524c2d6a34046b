"""The expressions of --map: sums of variables, each with a factor and perhaps transposed. Nothing is evaluated."""

import ast
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from qbhpc.runtime.errors import InputError

_ROLE = re.compile(r"([ABCDEHN]|H_entries|constant|x0|J|g|Cp)|N_?([1-9][0-9]{0,4})", re.IGNORECASE | re.ASCII)
_LONGEST = 500
# Parts that a variable does not become by its name alone.
ONLY_MAPPED = ("constant", "x0", "J", "g", "Cp")
# The variable of x0=1, which gives every state that number.
ONES = ""


class Summand(NamedTuple):
    variable: str
    factor: float = 1.0
    transposed: bool = False


def role_of(name: str) -> str | None:
    """The part of a system that a name stands for, in its usual spelling."""
    match = _ROLE.fullmatch(name)
    if match is None:
        return None
    return f"N{match[2]}" if match[2] else name.lower() if name.lower() in ONLY_MAPPED else name.capitalize()


def split_assignments(words: Iterable[str]) -> dict[str, str]:
    """The mapping from words such as E=M and C=Cv,A=-A."""
    mapping: dict[str, str] = {}
    for assignment in (part.strip() for word in words for part in word.split(",") if part.strip()):
        role, equals, expression = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--map takes PART=EXPRESSION, such as E=M or A=-A, not {assignment!r}.")
        if role in mapping:
            raise InputError(f"{role} is mapped twice. Write a sum, such as A=K+L, if both belong to it.")
        mapping[role] = expression
    return mapping


def parse_mapping(mapping: Mapping[str, str] | None) -> dict[str, list[Summand]]:
    """The terms of each part. A part with none is to be left out."""
    if not isinstance(mapping, Mapping | None):
        raise InputError(f"the mapping must be a dictionary such as {{'E': 'M'}}, not {mapping!r}.")
    parsed: dict[str, list[Summand]] = {}
    for name, expression in (mapping or {}).items():
        role = role_of(str(name))
        if role is None:
            raise InputError(
                f"cannot map {name!r}: the parts of a system are A, B, C, D, E, H, H_entries, N, N1, N2, …, x0, "
                "constant, J, g and Cp. The part comes first and the file's variable second, as in E=M or constant=K."
            )
        if role in parsed:
            raise InputError(f"{role} is mapped twice.")
        parsed[role] = _parse(role, expression)
    return parsed


def _parse(role: str, expression: str) -> list[Summand]:
    try:
        if not isinstance(expression, str) or len(expression) > _LONGEST or "#" in expression:
            raise ValueError
        if expression.strip() in ("", "none") or (expression.strip() == "0" and role != "E"):
            return []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(expression.strip().replace("'", ".T").replace("..T", ".T"), mode="eval")
        terms = _evaluate(tree.body)
        if role == "x0" and isinstance(terms, float):
            terms = [Summand(ONES, terms)]
        if not isinstance(terms, list) or not all(math.isfinite(term.factor) for term in terms):
            raise ValueError
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        raise InputError(
            f"cannot map {role} to {str(expression)[:80]!r}. Write a sum of the file's variables, with signs, "
            "numbers as factors and .T for a transpose, such as -(A+L1) or 0.5*B.T."
        ) from None
    return terms


def _evaluate(node: ast.expr) -> list[Summand] | float:
    match node:
        case ast.Constant(value=int(number) | float(number)) if not isinstance(number, bool):
            return float(number)
        case ast.Name(id=name):
            return [Summand(name)]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _product(-1.0 if isinstance(sign, ast.USub) else 1.0, _evaluate(operand))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _product(_evaluate(left), _evaluate(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right) if isinstance(divisor := _evaluate(right), float):
            return _product(_evaluate(left), 1 / divisor)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            first, second = _evaluate(left), _product(-1.0 if isinstance(sign, ast.Sub) else 1.0, _evaluate(right))
            if isinstance(first, list) and isinstance(second, list):
                return first + second
        case ast.Attribute(value=value, attr="T") if isinstance(terms := _evaluate(value), list):
            return [term._replace(transposed=not term.transposed) for term in terms]
        case ast.Attribute(value=ast.Name() | ast.Attribute()):
            return [Summand(ast.unparse(node))]
    raise ValueError


def _product(left: list[Summand] | float, right: list[Summand] | float) -> list[Summand] | float:
    if isinstance(left, list):
        left, right = right, left
    if isinstance(left, list):
        raise ValueError
    return [term._replace(factor=left * term.factor) for term in right] if isinstance(right, list) else left * right


def describe(terms: list[Summand]) -> str:
    """The expression, as --map would take it."""
    words = []
    for variable, factor, transposed in terms:
        size = "" if abs(factor) == 1 else f"{abs(factor)!r}*"
        words.append(f"{'-' if factor < 0 else '+'}{size}{variable or 1}{'.T' * transposed}")
    return "".join(words).removeprefix("+")


def uniform_x0(parts: dict[str, list[Summand]], refusal: str) -> float | None:
    """The number in x0=NUMBER, which is all that can be mapped where there are no variables. None if nothing is."""
    if not parts:
        return None
    if list(parts) != ["x0"] or any(term.variable != ONES for term in parts["x0"]):
        raise InputError(refusal)
    return sum(term.factor for term in parts["x0"])
