"""What version 2 of a reduced model adds to version 1, as in docs/stored-formats.md. Needs neither MPI nor PETSc."""

import json
from functools import partial
from typing import Any

import numpy as np

from qbhpc.io.reading import Variables, require
from qbhpc.runtime.arrays import Array
from qbhpc.systems.reduced import ReducedModel
from qbhpc.terms.formulas import text_of
from qbhpc.terms.pointwise import Pointwise, parse_stored
from qbhpc.terms.reduced import PolynomialTerm, ReducedTerm, SampledTerm

_VECTORS = ("constant", "y0", "u0")
# The terms of the outputs are stored as those of the right-hand side are, under names that begin with this.
_OUTPUT = "output_"


def version_2_arrays(rom: ReducedModel) -> dict[str, Any]:
    outputs = _term_arrays(rom.output_terms) if rom.output_terms else {}
    vectors = {name: getattr(rom, name) for name in _VECTORS}
    return {**vectors, **_term_arrays(rom.terms), **{_OUTPUT + name: array for name, array in outputs.items()}}


def _term_arrays(terms: tuple[ReducedTerm, ...]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    formulas = []
    for term in terms:
        if isinstance(term, PolynomialTerm):
            arrays.update(G=term.G, monomials=term.monomials)
            continue
        formulas.append(text_of(term.function.formula))
        parts = {"F": term.F}
        for k, (S, s0) in enumerate(zip(term.S, term.s0, strict=True), 1):
            parts.update({f"S{k}": S, f"s{k}_0": s0})
        parts.update({f"c{k}": values for k, values in enumerate(term.function.coefficients, 1)})
        arrays.update({f"term{len(formulas)}_{name}": array for name, array in parts.items()})
    return {**arrays, "terms": json.dumps(formulas)}


def version_2_fields(variables: Variables, order: int, inputs: int, outputs: int) -> dict[str, Any]:
    """The arguments of ReducedModel."""
    of_outputs = {name.removeprefix(_OUTPUT): read for name, read in variables.items() if name.startswith(_OUTPUT)}
    return {
        **{name: _array(variables, name, -1) for name in _VECTORS},
        "terms": _terms(variables, order, order, inputs),
        "output_terms": _terms(of_outputs, outputs, order, inputs) if of_outputs else (),
    }


def _array(variables: Variables, name: str, *shape: int) -> Array:
    require(name in variables, f"it lacks {name}")
    values = np.asarray(variables[name]())
    # MATLAB makes a matrix of every vector.
    values = values.ravel() if len(shape) == 1 else values
    fits = values.ndim == len(shape) and all(
        size in (-1, found) for size, found in zip(shape, values.shape, strict=True)
    )
    require(fits and values.dtype.kind in "iuf" and np.isfinite(values).all(), f"{name} does not fit the model")
    return values.astype(float)


def _terms(variables: Variables, height: int, order: int, inputs: int) -> tuple[ReducedTerm, ...]:
    array = partial(_array, variables)
    terms: list[ReducedTerm] = []
    if "G" in variables or "monomials" in variables:
        G = array("G", height, -1)
        monomials = array("monomials", G.shape[1], 3)
        require(np.isin(monomials, np.arange(1 + order + inputs)).all(), "a monomial has a wrong index")
        terms.append(PolynomialTerm(G, monomials.astype(np.int64)))
    require("terms" in variables, "it lacks its terms")
    formulas = json.loads(variables["terms"]())
    require(isinstance(formulas, list), "its terms are not a list of formulas")
    for k, text in enumerate(formulas, 1):
        F, (formula, s, c) = array(f"term{k}_F", height, -1), parse_stored(text)
        points = F.shape[1]
        S = np.array([array(f"term{k}_{name.upper()}", points, order) for name in s]).reshape(len(s), points, order)
        s0 = np.array([array(f"term{k}_{name}_0", points) for name in s]).reshape(len(s), points)
        function = Pointwise(formula, len(s), [array(f"term{k}_{name}", points) for name in c])
        require(max(function.inputs, default=0) < inputs, "a term has an input that the model lacks")
        terms.append(SampledTerm(F, S, s0, function))
    return tuple(terms)
