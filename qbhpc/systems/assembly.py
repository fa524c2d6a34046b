"""Checking the arguments of a system against each other, and making the distributed system from them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import to_petsc
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.checks import check_number
from qbhpc.runtime.collective import anywhere, collectively, total
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.installation import check_petsc
from qbhpc.systems.conversion import Entries, check_alike, distribute_hessian, entries_of, shape_text
from qbhpc.systems.full import FullSystem


def assemble(
    *,
    A: Any,
    B: Any,
    C: Any,
    H: Any = None,
    N: Any = None,
    E: Any = None,
    D: Any = None,
    name: str = "system",
    shift: float = 0.0,
    comm: MPI.Comm | None = None,
) -> FullSystem:
    """From the arguments of `QBSystem`, of which any matrix may be `Entries` too. Collective."""
    check_petsc()
    check_number("the shift", shift)
    from_petsc = isinstance(A, PETSc.Mat) and bool(A)
    comm = A.getComm().tompi4py() if from_petsc else MPI.COMM_WORLD if comm is None else comm
    with collectively(comm):
        bilinear = _as_list(N)
    check_alike(comm, {"A": [A], "B": [B], "C": [C], "D": [D], "E": [E], "H": [H], "N": bilinear})
    a = entries_of("A", A, comm)
    if len(a.shape) != 2 or a.shape[0] != a.shape[1] or a.shape[0] == 0:
        raise InputError(f"A is {shape_text(a.shape)}, but must be square and not empty.")
    layout = RowLayout.of(A) if from_petsc else RowLayout.even(a.shape[0], comm)
    inputs, outputs = _tall(layout, "B", B), _tall(layout, "C", C)
    feedthrough = _feedthrough(comm, D, outputs.shape[1], inputs.shape[1])
    hessian = None if H is None else distribute_hessian(H, layout)
    mass = None if E is None else _square(layout, "E", E)
    bilinear = _bilinear(layout, bilinear, inputs.shape[1])

    # The Mats are made only now that nothing can be refused, so that a refusal leaves none behind.
    return FullSystem(
        layout=layout,
        A=to_petsc(layout, a.local(layout)),
        E=None if mass is None else to_petsc(layout, mass),
        N=[None if rows is None else to_petsc(layout, rows) for rows in bilinear],
        hessian=hessian,
        B=inputs,
        Ct=outputs,
        D=feedthrough,
        name=name,
        shift=float(shift),
    )


def _square(layout: RowLayout, name: str, matrix: Any) -> SparseRows:
    entries = entries_of(name, matrix, layout.comm)
    if entries.shape != (layout.n, layout.n):
        raise InputError(f"{name} is {shape_text(entries.shape)}, but A is {layout.n} × {layout.n}.")
    return entries.local(layout)


def _tall(layout: RowLayout, name: str, matrix: Any) -> Array:
    entries = entries_of(name, matrix, layout.comm)
    shape = entries.shape
    if name == "C" and len(shape) == 2:
        entries = entries.transposed()
    if entries.shape[0] != layout.n or 0 in shape:
        side = "rows" if name == "B" else "columns"
        raise InputError(f"{name} is {shape_text(shape)}, but must have {layout.n} {side}, as A has, and not be empty.")
    local = entries.local(layout).toarray()
    if not anywhere(layout.comm, local.any()):
        effect = "no input reaches the state" if name == "B" else "no output sees the state"
        raise InputError(f"{name} is zero, so {effect} and there is nothing to reduce.")
    return local


def _feedthrough(comm: MPI.Comm, D: Any, outputs: int, inputs: int) -> Array:
    shape = (outputs, inputs)
    local = np.zeros(shape)
    if D is not None:
        entries = entries_of("D", D, comm)
        if len(entries.shape) == 1 and 1 in shape:
            column = Entries((entries.shape[0], 1), *entries[1:])
            entries = column if inputs == 1 else column.transposed()
        if entries.shape != shape:
            raise InputError(f"D is {shape_text(entries.shape)}, but C and B make it {shape_text(shape)}.")
        np.add.at(local, (entries.rows, entries.columns), entries.values)
    return total(comm, local)


def _bilinear(layout: RowLayout, matrices: list[Any], inputs: int) -> list[SparseRows | None]:
    if len(matrices) > inputs:
        raise InputError(f"N has {len(matrices)} matrices, one an input, but B has {inputs} column(s).")
    result: list[Any] = [None] * inputs
    for k, matrix in enumerate(matrices):
        rows = None if matrix is None else _square(layout, f"N{k + 1}", matrix)
        if rows is not None and anywhere(layout.comm, rows.data.any()):
            result[k] = rows
    return result


def _as_list(N: Any) -> list[Any]:
    if isinstance(N, PETSc.Mat | Entries) or sp.issparse(N) or getattr(N, "ndim", None) == 2:
        return [N]
    if not isinstance(N, Iterable | None):
        raise InputError("N must be a list of matrices, one for each input.")
    return [] if N is None else list(N)
