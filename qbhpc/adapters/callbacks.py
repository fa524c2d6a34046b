"""A system from any code that can evaluate its right-hand side and its Jacobian."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qbhpc.adapters.probing import Code, mismatch, probed_system
from qbhpc.linalg.entries import shape_text
from qbhpc.linalg.layout import RowLayout
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.checks import check_count
from qbhpc.runtime.collective import cleaning_up, maximum
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.monitor import monitored, phase
from qbhpc.systems.conversion import entries_of
from qbhpc.systems.qbsystem import QBSystem, as_given

Callback = Callable[[Any, Array], Any]


def from_callbacks(
    rhs: Callback, jacobian: Callback, *, x0: Any, inputs: int, C: Any, comm: MPI.Comm | None = None, **parts: Any
) -> QBSystem:
    """The system E x' = rhs(x, u), where that is a polynomial of degree 2 in x and u. Collective.

    If the initial state x0 is a PETSc Vec, the callbacks get one like it and return a Vec and a Mat, which stay the
    caller's. If it is a NumPy array, they get the whole state on every rank, and return NumPy or SciPy arrays.
    u is an array of `inputs` numbers. `parts` are further arguments of `QBSystem`, such as E, D, J or name.

    The result is compared with `rhs` at random points, and InputError is raised if it differs.
    """
    check_count("the number of inputs", inputs)
    if taken := sorted(set(parts) & {"A", "B", "H", "N", "terms"}):
        raise InputError(f"{taken[0]} cannot be given, since the callbacks stand for the whole right-hand side.")
    with ExitStack() as stack:
        if isinstance(x0, PETSc.Vec):
            layout, vector = RowLayout.of_counts(x0.getLocalSize(), x0.getComm().tompi4py()), x0.duplicate()
            stack.enter_context(cleaning_up(vector.destroy))
        elif np.ndim(x0) == 1:
            layout, vector = RowLayout.even(len(x0), MPI.COMM_WORLD if comm is None else comm), None
        else:
            raise InputError("x0 must be a Vec or a vector, since it gives the number of states.")

        def called(callback: Callback, name: str, shape: tuple[int, ...], x: Array, u: Array) -> SparseRows:
            if vector is not None:
                vector.array[:] = x
            state = np.concatenate(layout.comm.allgather(x)) if vector is None else vector
            result = entries_of(f"the result of {name}", callback(state, u.copy()), layout.comm)
            if result.shape != shape:
                raise InputError(
                    f"the result of {name} is {shape_text(result.shape)}, but must be {shape_text(shape)}."
                )
            return result.local(layout)

        code = Code(
            layout,
            inputs,
            lambda x, u: called(rhs, "rhs", (layout.n,), x, u).toarray()[:, 0],
            lambda x, u: called(jacobian, "jacobian", (layout.n, layout.n), x, u),
        )
        with monitored(layout.comm), phase("assembly"):
            system, size = probed_system(code, x0=x0, C=C, **parts)
            _require_quadratic(system, code, size)
    return system


def _require_quadratic(system: QBSystem, code: Code, size: float) -> None:
    """A weak cubic term shows only in large states, and a function that saturates only in small ones."""
    layout, u = code.layout, np.random.default_rng(0).uniform(-1, 1, code.inputs)
    try:
        for scale in {1.0, size, maximum(layout.comm, np.abs(as_given(system).x0)) or 1.0}:
            if (row := mismatch(system, code.rhs, scale * layout.random(1, seed=14)[:, 0], u)) is not None:
                raise InputError(
                    f"rhs is not quadratic in x and u, or jacobian is not its derivative: at a random point, row {row} "
                    "(counting from 0) differs from the quadratic that they give. Upwinding, limiters and higher "
                    "powers need a Term."
                )
    except InputError:
        system.destroy()
        raise
