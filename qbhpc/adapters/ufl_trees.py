"""Reading UFL integrands: their degree in the state, and pointwise ones as formulas. Nothing here communicates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import ufl
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals

from qbhpc.runtime.errors import InputError
from qbhpc.terms.formulas import Formula

# UFL's nodes, by the names of their classes, which are the same in all its versions.
_LINEAR = {"Sum", "IndexSum", "Indexed", "ComponentTensor", "ListTensor", "Grad", "Variable", "CellAvg", "FacetAvg"}
_LINEAR |= {"PositiveRestricted", "NegativeRestricted"}
_OPERATIONS = {
    **{"Sum": "+", "Product": "*", "Division": "/", "Power": "**", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="},
    **{name.capitalize(): name for name in ("abs", "sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")},
    **{"Ln": "log", "MinValue": "min", "MaxValue": "max", "AndCondition": "min", "OrCondition": "max"},
}


def lowered(expression: Any) -> Any:
    """In index notation, with derivatives only of functions. It takes a form too."""
    return remove_complex_nodes(apply_derivatives(apply_algebra_lowering(expression)))


def summands(expression: Any) -> Iterator[Any]:
    if _kind(expression) == "Sum":
        for operand in expression.ufl_operands:
            yield from summands(operand)
    else:
        yield expression


def depends(expression: Any, variables: Sequence[Any]) -> bool:
    return any(terminal is variable for terminal in traverse_unique_terminals(expression) for variable in variables)


def degree(expression: Any, variables: Sequence[Any]) -> float:
    """Of a lowered expression, as a polynomial in some Functions and Constants; infinite if it is none."""

    @cache
    def of(node: Any) -> float:
        kind, degrees = _kind(node), [of(operand) for operand in node.ufl_operands]
        if not any(degrees):
            return int(any(node is variable for variable in variables))
        if kind == "Product":
            return sum(degrees)
        if kind in _LINEAR or (kind == "Division" and not degrees[1]) or (kind == "Conditional" and not degrees[0]):
            return max(degrees)
        power = _literal(node.ufl_operands[1]) if kind == "Power" else None
        return degrees[0] * power if power is not None and power > 0 and power % 1 == 0 else math.inf

    return of(expression)


@dataclass
class Translation:
    """Turns lowered integrands into Σ φ · (a component or derivative of the test function).

    φ has `inputs`' names, S1 @ x, … for the `arguments`, and c1, … for the `coefficients`, which depend on neither.
    The test function is kept as the same component or derivative of the state.
    """

    state: Any
    test: Any
    inputs: Mapping[Any, str]
    arguments: dict[Any, str] = field(default_factory=dict)
    coefficients: dict[Any, str] = field(default_factory=dict)

    def by_test_function(self, integrand: Any) -> dict[Any, Formula]:
        return self._linear(expand_indices(integrand))

    def _linear(self, node: Any) -> dict[Any, Formula]:
        kind, operands = _kind(node), node.ufl_operands
        if _function_in(node) == self.test:
            return {ufl.replace(node, {self.test: self.state}): 1.0}
        if kind == "Zero":
            return {}
        if kind == "Sum":
            return _added(*map(self._linear, operands))
        if kind in ("Product", "Division"):
            inner, factor = operands if self._has_test(operands[0]) else operands[::-1]
            return _each(_OPERATIONS[kind], self._linear(inner), self._formula(factor))
        if kind == "Conditional":
            holds = self._formula(operands[0])
            first, second = map(self._linear, operands[1:])
            return _added(_each("*", first, holds), _each("*", second, ("-", 1.0, holds)))
        raise _refusal(kind)

    def _has_test(self, node: Any) -> bool:
        return any(terminal == self.test for terminal in traverse_unique_terminals(node))

    def _formula(self, node: Any) -> Formula:
        kind, variables = _kind(node), [self.state, *map(_function_in, self.inputs)]
        if (number := _literal(node)) is not None:
            return number
        if not depends(node, variables):
            value = ufl.conditional(node, 1.0, 0.0) if isinstance(node, ufl.classes.Condition) else node
            return self.coefficients.setdefault(value, f"c{len(self.coefficients) + 1}")
        if node in self.inputs:
            return self.inputs[node]
        if _function_in(node) is self.state:
            return ("@", self.arguments.setdefault(node, f"S{len(self.arguments) + 1}"), "x")
        if kind not in (*_OPERATIONS, "NotCondition", "Conditional"):
            raise _refusal(kind)
        first, *others = map(self._formula, node.ufl_operands)
        if kind == "Conditional":
            return ("+", ("*", first, others[0]), ("*", ("-", 1.0, first), others[1]))
        return ("-", 1.0, first) if kind == "NotCondition" else (_OPERATIONS[kind], first, *others)


def _kind(node: Any) -> str:
    return str(node._ufl_class_.__name__)


def _literal(node: Any) -> float | None:
    return float(node) if _kind(node) in ("IntValue", "FloatValue", "Zero") and not node.ufl_shape else None


def _function_in(node: Any) -> Any:
    """The function of which a node is a component or a derivative; otherwise the node."""
    return _function_in(node.ufl_operands[0]) if _kind(node) in ("Indexed", "Grad") else node


def _each(name: str, parts: dict[Any, Formula], factor: Formula) -> dict[Any, Formula]:
    return {key: factor if (name, part) == ("*", 1.0) else (name, part, factor) for key, part in parts.items()}


def _added(first: dict[Any, Formula], second: dict[Any, Formula]) -> dict[Any, Formula]:
    return first | {key: ("+", first[key], part) if key in first else part for key, part in second.items()}


def _refusal(kind: str) -> InputError:
    return InputError(
        f"the residual applies UFL's {kind} to the state or an input, which a term cannot express. Terms have "
        "arithmetic, powers, abs, sqrt, exp, ln, sin, cos, tan, sinh, cosh, tanh, atan, min_value, max_value, and "
        "conditionals with <, <=, > and >=."
    )
