"""A system taken apart into named lists of entries, and put together again: to store, renumber or copy it.

The parts are A, B, Ct (which is Cᵀ), and those of E, H, N1, N2, …, x0 and f0 (the constant) that exist.
Each term adds those of `terms.stored`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from qbhpc.linalg.entries import Entries
from qbhpc.linalg.ordering import Renumbering
from qbhpc.linalg.sparse import local_rows
from qbhpc.runtime.collective import anywhere
from qbhpc.systems.assembly import assemble
from qbhpc.systems.full import FullSystem
from qbhpc.terms.pointwise import numbered
from qbhpc.terms.stored import Record, parts_of, records_of
from qbhpc.terms.term import Term, completed, term_list

Parts = dict[str, Entries]


def matrices_of(system: FullSystem) -> Parts:
    """This rank's entries of each part, without repeats. Collective."""
    n, rows, parts = system.n, np.arange(system.layout.start, system.layout.stop), {}
    for name, matrix in {"A": system.A, "E": system.E, **{f"N{k}": N for k, N in enumerate(system.N, 1)}}.items():
        if matrix is not None:
            parts[name] = Entries.of_rows(n, rows, local_rows(matrix))
    parts.update(B=Entries.of_rows(n, rows, system.B), Ct=Entries.of_rows(n, rows, system.Ct))
    if system.hessian is not None:
        equations, i, j, values = system.hessian.entries()
        parts["H"] = Entries((n, n * n), equations, i * n + j, values)
    for name, vector in (("x0", system.x0), ("f0", system.constant)):
        if anywhere(system.comm, vector.any()):
            parts[name] = Entries.of_rows(n, rows, vector[:, None])
    for k, term in enumerate(system.terms, 1):
        parts.update(parts_of(k, term))
    return parts


def matrices_in_user_order(system: FullSystem) -> Parts:
    """As `matrices_of`, but a rank's entries may be in any row. Collective."""
    parts = matrices_of(system)
    return parts if system.user_order is None else renumbered(parts, system.user_order)


def from_parts(parts: Mapping[str, Any], records: Sequence[Record], comm: MPI.Comm, **more: Any) -> FullSystem:
    """`more` has the remaining arguments of `assemble`. Collective."""
    matrices: dict[str, Any] = {name: parts.get(name) for name in ("A", "B", "E", "H", "x0")}
    N = [parts.get(name) for name in numbered("N", parts["B"].shape[1])]
    return assemble(**matrices, C=parts["Ct"].transposed(), N=N, stored=(records, parts), comm=comm, **more)


def rebuilt(
    system: FullSystem, parts: Mapping[str, Any], comm: MPI.Comm | None = None, more: Sequence[Term] = ()
) -> FullSystem:
    """A new system like this one from other parts, perhaps on a group of its ranks. Collective."""
    small = {"D": system.D, "u0": system.u0, "name": system.name, "shift": system.shift}
    result = from_parts(parts, records_of(system.terms), comm or system.comm, terms=more, **small)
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
        result[name] = Entries(shape, rows if kind in "Sc" else new(rows), columns, values)
    return result
