"""A system taken apart into named lists of entries, and put together again: to store, renumber or copy it.

The parts are A, B, Ct (which is Cᵀ), and those of E, H, N1, N2, …, x0 and f0 (the constant) that exist.
The k-th term has the parts termk_F, termk_S1, termk_S2, … and termk_c1, termk_c2, …, which its formula names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from qbhpc.linalg.entries import Entries
from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.ordering import Renumbering
from qbhpc.linalg.sparse import local_rows
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere
from qbhpc.systems.assembly import assemble
from qbhpc.systems.full import FullSystem
from qbhpc.terms.distributed import DistributedTerm
from qbhpc.terms.formulas import Formula, substituted, text_of
from qbhpc.terms.pointwise import numbered
from qbhpc.terms.term import Term, bound, completed, term_list

Parts = dict[str, Entries]


def matrices_of(system: FullSystem) -> Parts:
    """This rank's entries of each part, without repeats. Collective."""
    n, rows, parts = system.n, np.arange(system.layout.start, system.layout.stop), {}
    for name, matrix in {"A": system.A, "E": system.E, **{f"N{k}": N for k, N in enumerate(system.N, 1)}}.items():
        if matrix is not None:
            parts[name] = _sparse(n, rows, local_rows(matrix))
    parts.update(B=_dense(n, rows, system.B), Ct=_dense(n, rows, system.Ct))
    if system.hessian is not None:
        equations, i, j, values = system.hessian.entries()
        parts["H"] = Entries((n, n * n), equations, i * n + j, values)
    for name, vector in (("x0", system.x0), ("f0", system.constant)):
        if anywhere(system.comm, vector.any()):
            parts[name] = _dense(n, rows, vector[:, None])
    for k, term in enumerate(system.terms, 1):
        parts.update({f"term{k}_{name}": entries for name, entries in _operands(term).items()})
    return parts


def matrices_in_user_order(system: FullSystem) -> Parts:
    """As `matrices_of`, but a rank's entries may be in any row. Collective."""
    parts = matrices_of(system)
    return parts if system.user_order is None else renumbered(parts, system.user_order)


def formulas_of(system: FullSystem) -> dict[str, str]:
    """The constant and the terms in the names of the parts, each with the user's own formula. Collective."""
    formulas = {"f0": "f0"} if anywhere(system.comm, system.constant.any()) else {}
    for k, term in enumerate(system.terms, 1):
        names: dict[str, Formula] = {name: f"term{k}_{name}" for name in numbered("c", len(term.function.coefficients))}
        names.update({name: ("@", f"term{k}_{name.upper()}", "x") for name in numbered("s", len(term.S))})
        function = substituted(term.function.formula, names)
        # A function of the inputs alone is a number, which needs a length before it can be multiplied.
        function = function if names else ("*", f"term{k}_ones", function)
        formulas[text_of(("@", f"term{k}_F", function))] = term.label
    return formulas


def from_parts(
    parts: Mapping[str, Any], formulas: Mapping[str, str], comm: MPI.Comm, more: Sequence[Term] = (), **small: Any
) -> FullSystem:
    """`more` has further terms, and `small` the remaining arguments of `assemble`. Collective."""
    terms = [*(bound(formula, parts, label) for formula, label in formulas.items()), *more]
    matrices: dict[str, Any] = {name: parts.get(name) for name in ("A", "B", "E", "H", "x0")}
    N = [parts.get(name) for name in numbered("N", parts["B"].shape[1])]
    return assemble(**matrices, C=parts["Ct"].transposed(), N=N, terms=terms, comm=comm, **small)


def rebuilt(
    system: FullSystem, parts: Mapping[str, Any], comm: MPI.Comm | None = None, more: Sequence[Term] = ()
) -> FullSystem:
    """A new system like this one from other parts, perhaps on a group of its ranks. Collective on all of them."""
    small = {"D": system.D, "u0": system.u0, "name": system.name, "shift": system.shift}
    result = from_parts(parts, formulas_of(system), comm or system.comm, more, **small)
    return replace(result, source=system.source, steady=system.steady)


def extended(system: FullSystem, terms: Any, x0: Any) -> FullSystem:
    """The system itself, or one with more terms or another initial state, in which case it is destroyed. Collective.

    Beside their own operands, the terms may name C and the system's parts.
    """
    terms = term_list(terms)
    if not terms and x0 is None:
        return system
    with system:
        parts: dict[str, Any] = matrices_of(system) | ({} if x0 is None else {"x0": x0})
        operands = {**parts, "C": parts["Ct"].transposed()}
        result = rebuilt(system, parts, more=[completed(term, operands, system.name) for term in terms])
    return replace(result, steady=None)


def renumbered(parts: Parts, renumbering: Renumbering) -> Parts:
    """With new numbers for the states. Those of the terms' points stay. Collective."""
    result, n, new = {}, renumbering.layout.n, renumbering.indices
    for name, (shape, rows, columns, values) in parts.items():
        kind = name.partition("_")[2][:1] or name[0]
        if kind == "H":
            columns = new(columns // n) * n + new(columns % n)
        elif kind in "AENS":
            columns = new(columns)
        result[name] = Entries(shape, rows if kind in "Sco" else new(rows), columns, values)
    return result


def _operands(term: DistributedTerm) -> Parts:
    comm, layout = term.layout.comm, term.layout
    # Several ranks may hold a point, and the lowest of them speaks for it.
    points, ranks = RowLayout.even(term.size, comm).route(term.points, np.full(len(term.points), comm.rank))
    first = np.unique(points, return_index=True)[1]
    own = term.points.searchsorted(RowLayout.even(comm.size, comm).route(ranks[first], points[first])[1])
    F = term.F.tocoo()
    parts = {"F": Entries((layout.n, term.size), layout.start + F.row.astype(np.int64), term.points[F.col], F.data)}
    parts.update({f"S{k}": _sparse(term.size, term.points[own], S[own]) for k, S in enumerate(term.S, 1)})
    vectors = {f"c{k}": values for k, values in enumerate(term.function.coefficients, 1)}
    vectors = vectors if vectors or term.S else {"ones": np.ones(len(term.points))}
    return parts | {name: _dense(term.size, term.points[own], values[own, None]) for name, values in vectors.items()}


def _sparse(height: int, rows: Array, matrix: SparseRows) -> Entries:
    coo = matrix.tocoo()
    return Entries((height, matrix.shape[1]), rows[coo.row], coo.col.astype(np.int64), coo.data)


def _dense(height: int, rows: Array, block: Array) -> Entries:
    places = np.nonzero(block)
    return Entries((height, block.shape[1]), rows[places[0]], places[1], block[places])
