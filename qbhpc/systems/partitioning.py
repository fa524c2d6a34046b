"""Renumbering a system's states internally, where its ordering is poor for the split by rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from qbhpc.linalg.ordering import Renumbering
from qbhpc.linalg.partition import ghost_share, partition, partitioner
from qbhpc.linalg.sparse import local_rows, to_petsc
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.monitor import progress, warn
from qbhpc.systems.assembly import assemble
from qbhpc.systems.conversion import Entries
from qbhpc.systems.full import FullSystem

PARTITION_CHOICES = ("auto", "always", "never")
# A smaller system is reduced before a partition has paid for itself.
_FEWEST_STATES = 100_000
_POOR_SHARE = 0.5


def partitioned(system: FullSystem, choice: str) -> FullSystem:
    """The system itself, or a renumbered copy, in which case it is destroyed. Collective."""
    layout = system.layout
    if (
        choice == "never"
        or layout.comm.size == 1
        or system.n < (_FEWEST_STATES if choice == "auto" else layout.comm.size)
    ):
        return system
    if partitioner() is None:
        if choice == "always":
            warn("the system is not partitioned: this PETSc has neither ParMETIS nor PT-Scotch.")
        return system
    before = ghost_share(layout, _columns(system))
    if before == 0 or (choice == "auto" and before < _POOR_SHARE):
        return system
    parts = matrices_of(system)
    renumbering, new_layout = partition(layout, *_edges(parts))
    arguments: dict[str, Any] = _renumbered(parts, renumbering)
    A = to_petsc(new_layout, arguments.pop("A").local(new_layout))
    C, N = arguments.pop("Ct").transposed(), [arguments.pop(f"N{k + 1}", None) for k in range(system.inputs)]
    result = assemble(**arguments, A=A, C=C, N=N, D=system.D, name=system.name, shift=system.shift)
    A.destroy()
    after = ghost_share(new_layout, _columns(result))
    if choice == "auto" and after > before / 2:
        result.destroy()
        return system
    progress(
        f"partitioned with {partitioner()}: ranks fetch {after:.1%} of the rows from others, down from {before:.1%}"
    )
    system.destroy()
    return replace(result, user_order=renumbering.inverse(new_layout), source=system.source)


def matrices_of(system: FullSystem) -> dict[str, Entries]:
    """This rank's entries of A, B, Ct (which is Cᵀ) and those of E, H and N1, N2, … that exist."""
    n, start, parts = system.n, system.layout.start, {}
    for name, matrix in {"A": system.A, "E": system.E, **{f"N{k}": N for k, N in enumerate(system.N, 1)}}.items():
        if matrix is not None:
            coo = local_rows(matrix).tocoo()
            parts[name] = Entries((n, n), start + coo.row.astype(np.int64), coo.col.astype(np.int64), coo.data)
    for name, block in (("B", system.B), ("Ct", system.Ct)):
        rows, columns = np.nonzero(block)
        parts[name] = Entries((n, block.shape[1]), start + rows, columns, block[rows, columns])
    if system.hessian is not None:
        rows, i, j, values = system.hessian.entries()
        parts["H"] = Entries((n, n * n), rows, i * n + j, values)
    return parts


def matrices_in_user_order(system: FullSystem) -> dict[str, Entries]:
    """As `matrices_of`, but a rank's entries may be in any row. Collective."""
    parts = matrices_of(system)
    return parts if system.user_order is None else _renumbered(parts, system.user_order)


def _columns(system: FullSystem) -> list[Array]:
    """The states that this rank's equations use. H is symmetric, so its j name the same ones as its i."""
    columns = [matrix.getValuesCSR()[1] for matrix in (system.A, system.E, *system.N) if matrix is not None]
    return columns if system.hessian is None else [*columns, system.hessian.entries()[2]]


def _edges(parts: dict[str, Entries]) -> tuple[Array, Array]:
    square = [entries for name, entries in parts.items() if name not in ("B", "Ct")]
    columns = [entries.columns % entries.shape[0] for entries in square]
    return np.concatenate([entries.rows for entries in square]), np.concatenate(columns)


def _renumbered(parts: dict[str, Entries], renumbering: Renumbering) -> dict[str, Entries]:
    result, n, new = {}, renumbering.layout.n, renumbering.indices
    for name, (shape, rows, columns, values) in parts.items():
        if name == "H":
            columns = new(columns // n) * n + new(columns % n)
        elif name not in ("B", "Ct"):
            columns = new(columns)
        result[name] = Entries(shape, new(rows), columns, values)
    return result
