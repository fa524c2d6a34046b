"""From a user's term to matrices, for its polynomial part of degree up to 2, and distributed terms for the rest."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from qbhpc.linalg.entries import Entries
from qbhpc.linalg.layout import Ghosts, RowLayout
from qbhpc.linalg.rectangular import Rectangular
from qbhpc.runtime.collective import anywhere
from qbhpc.terms.distributed import DistributedTerm
from qbhpc.terms.formulas import Formula, Refused, names_in, substituted, sum_of
from qbhpc.terms.pointwise import EXACT_DEGREE, Pointwise, numbered
from qbhpc.terms.polynomial import Matrices, nonzero, split_monomial
from qbhpc.terms.products import Products
from qbhpc.terms.series import degree_of
from qbhpc.terms.term import refusing

# A Taylor series of degree 3 has a sixth of the cube of this many coefficients on every point.
_MOST_VARIABLES = 24


def split_term(
    text: str, formula: Formula, operands: Mapping[str, Entries], layout: RowLayout, inputs: int, matrices: Matrices
) -> list[DistributedTerm]:
    """Add to `matrices` what a constant, A, B, N_k and H can hold, and return the rest. Collective."""
    with refusing(text), np.errstate(all="ignore"):
        products = Products(layout, inputs, operands)
        field = products.field(formula)
        if field.size not in (None, 1, layout.n):
            raise Refused(f"gives a vector of length {field.size}, but there are {layout.n} states")
        terms = []
        for F, function in products.broadcast(field, layout.n).parts:
            F = F or Rectangular.identity(layout)
            polynomial, other = _by_kind(products, function)
            if polynomial:
                terms += _without_matrices(_distributed(products, F, sum_of(polynomial), text), matrices)
            if other:
                terms.append(_distributed(products, F, sum_of(other), text))
        return terms


def _by_kind(products: Products, function: Formula) -> tuple[list[Formula], list[Formula]]:
    """The summands that are polynomials of low degree, and the others."""
    variables = products.variables_of(function)
    summands = [(degree_of(summand, variables), summand) for summand in _summands(function, variables)]
    if len({name for degree, part in summands if degree > 1 for name in products.variables_of(part)}) > _MOST_VARIABLES:
        raise Refused(f"has more than {_MOST_VARIABLES} inputs and products with x. Split it into several terms")
    # A constant stays with a function that it may cancel, as in exp(x) − 1.
    lowest = int(any(degree > EXACT_DEGREE for degree, _ in summands))
    return (
        [summand for degree, summand in summands if lowest <= degree <= EXACT_DEGREE],
        [summand for degree, summand in summands if not lowest <= degree <= EXACT_DEGREE],
    )


def _summands(formula: Formula, variables: list[str]) -> Iterator[Formula]:
    """With signs and constant factors multiplied in."""
    match formula:
        case ("+" | "-" as name, left, right):
            yield from _summands(left, variables)
            yield from _summands(right if name == "+" else ("neg", right), variables)
        case ("neg", operand):
            yield from (("neg", summand) for summand in _summands(operand, variables))
        case ("*" | "/" as name, left, right) if degree_of(right, variables) == 0:
            yield from ((name, summand, right) for summand in _summands(left, variables))
        case ("*", left, right) if degree_of(left, variables) == 0:
            yield from (("*", left, summand) for summand in _summands(right, variables))
        case _:
            yield formula


def _distributed(products: Products, F: Rectangular, function: Formula, label: str) -> DistributedTerm:
    """Each rank fetches what belongs to the points that its rows of F touch."""
    rows = F.rows.copy()
    rows.eliminate_zeros()
    points = np.unique(rows.indices).astype(np.int64)
    ghosts = Ghosts(F.domain, points)
    mine, names = ghosts.positions(points), names_in(function)
    arguments, coefficients = (
        [name for name in names if name in kind] for kind in (products.arguments, products.coefficients)
    )
    S = [ghosts.extend_rows(products.arguments[name].rows)[mine] for name in arguments]
    values = [ghosts.extend(products.coefficients[name])[mine] for name in coefficients]
    if anywhere(F.layout.comm, not all(np.isfinite(matrix.data).all() for matrix in (rows, *S))):
        raise Refused("has a matrix that is not finite")
    new_names = [*numbered("s", len(arguments)), *numbered("c", len(coefficients))]
    renamed = substituted(function, dict(zip([*arguments, *coefficients], new_names, strict=True)))
    narrow = sp.csr_matrix((rows.data, points.searchsorted(rows.indices), rows.indptr), (rows.shape[0], len(points)))
    return DistributedTerm(F.layout, F.shape[1], points, narrow, S, Pointwise(renamed, len(S), values), label)


def _without_matrices(term: DistributedTerm, matrices: Matrices) -> list[DistributedTerm]:
    """What is left of a polynomial, if anything, once `matrices` have taken their part."""
    rest = {}
    for monomial, coefficient in nonzero(term, term.function.polynomial()).items():
        if anywhere(term.layout.comm, not np.isfinite(coefficient).all()):
            raise Refused("has a factor that is not finite. Check it for a division by zero")
        if len(monomial) <= 2 and len(split_monomial(monomial)[1]) <= 1:
            matrices.add(term, monomial, coefficient)
        else:
            rest[monomial] = coefficient
    return [term.with_polynomial(rest)] if rest else []
