"""The full system, distributed by rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.ordering import Renumbering
from qbhpc.linalg.sparse import to_petsc
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.checks import check_number
from qbhpc.runtime.collective import anywhere, collectively, total
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.installation import check_petsc
from qbhpc.systems.conversion import Entries, check_alike, distribute_hessian, entries_of, shape_text


class QBSystem:
    """E x' = A x + H (x ⊗ x) + Σ N_k x u_k + B u, y = C x + D u. Creating one is collective.

    A matrix is a PETSc Mat, in any row layout, or a SciPy or NumPy matrix that every rank holds whole.
    B and C may be vectors, Vecs included. H is a `Hessian` or an n × n² matrix. N has one matrix, or None,
    for each of the first inputs. A missing E is the identity; a missing D, H or N_k is zero.

    The communicator and the row layout are A's if it is a Mat; otherwise the rows are split evenly over
    `comm`, by default all ranks. `shift` is the default shift for the Gramians. The system keeps copies
    of its arguments, which `destroy`, or the end of a `with` block, frees.
    """

    def __init__(
        self,
        *,
        A: Any,
        B: Any,
        C: Any,
        H: Any = None,
        N: Sequence[Any] | None = None,
        E: Any = None,
        D: Any = None,
        name: str = "system",
        shift: float = 0.0,
        comm: MPI.Comm | None = None,
    ) -> None:
        check_petsc()
        check_number("the shift", shift)
        self.name, self.shift = name, float(shift)
        from_petsc = isinstance(A, PETSc.Mat) and bool(A)
        comm = A.getComm().tompi4py() if from_petsc else MPI.COMM_WORLD if comm is None else comm
        with collectively(comm):
            bilinear = _as_list(N)
        check_alike(comm, {"A": [A], "B": [B], "C": [C], "D": [D], "E": [E], "H": [H], "N": bilinear})
        a = entries_of("A", A, comm)
        if len(a.shape) != 2 or a.shape[0] != a.shape[1] or a.shape[0] == 0:
            raise InputError(f"A is {shape_text(a.shape)}, but must be square and not empty.")
        layout = RowLayout.of(A) if from_petsc else RowLayout.even(a.shape[0], comm)
        self._layout = layout
        # For a system read from a file: the way back to the file's ordering if it was partitioned, and its origin.
        self._user_order: Renumbering | None = None
        self._source: dict[str, Any] | None = None
        # For a built-in model: a warning, given the method and the order, where the result is known to be poor.
        self._caveat: Callable[[str, int], str | None] | None = None

        # This rank's rows of B and of Cᵀ.
        self._B, self._Ct = self._tall("B", B), self._tall("C", C)
        self._D = self._feedthrough(D)
        self._hessian = None if H is None else distribute_hessian(H, layout)
        mass = None if E is None else self._square("E", E)
        bilinear = self._bilinear(bilinear)

        # Only now that nothing can be refused, so that a refusal leaves no Mat behind.
        self._A = to_petsc(layout, a.local(layout))
        self._E = None if mass is None else to_petsc(layout, mass)
        self._N = [None if rows is None else to_petsc(layout, rows) for rows in bilinear]

    @classmethod
    def from_pymor(cls, model: Any, *, mu: Any = None, comm: MPI.Comm | None = None) -> "QBSystem":
        """From a pyMOR LTIModel or BilinearModel that every rank holds, at the parameter values `mu`. Collective."""
        from qbhpc.adapters.pymor_models import pymor_matrices

        comm = MPI.COMM_WORLD if comm is None else comm
        with collectively(comm):
            matrices = pymor_matrices(model, mu)
        return cls(**matrices, name=model.name, comm=comm)

    @property
    def n(self) -> int:
        """The number of states."""
        return self._layout.n

    @property
    def inputs(self) -> int:
        return self._B.shape[1]

    @property
    def outputs(self) -> int:
        return self._Ct.shape[1]

    @property
    def comm(self) -> MPI.Comm:
        return self._layout.comm

    @property
    def rows(self) -> range:
        """The states that this rank owns."""
        return range(self._layout.start, self._layout.stop)

    @property
    def is_linear(self) -> bool:
        return self._hessian is None and all(N is None for N in self._N)

    def destroy(self) -> None:
        """Free the system's Mats. Collective."""
        for matrix in (self._A, self._E, *self._N):
            if matrix is not None:
                matrix.destroy()

    def __enter__(self) -> "QBSystem":
        return self

    def __exit__(self, *_: Any) -> None:
        self.destroy()

    def __repr__(self) -> str:
        return f"<QBSystem {self.name!r}: {self.n} states, {self.inputs} inputs, {self.outputs} outputs>"

    def _to_user_order(self, block: Array) -> Array:
        """This rank's rows of a tall block, from the ordering of the system's Mats to the user's. Collective."""
        return block if self._user_order is None else self._user_order.forward(block)

    def _from_user_order(self, block: Array) -> Array:
        """The inverse of `_to_user_order`. Collective."""
        return block if self._user_order is None else self._user_order.backward(block)

    def _square(self, name: str, matrix: Any) -> Any:
        entries = entries_of(name, matrix, self.comm)
        if entries.shape != (self.n, self.n):
            raise InputError(f"{name} is {shape_text(entries.shape)}, but A is {self.n} × {self.n}.")
        return entries.local(self._layout)

    def _tall(self, name: str, matrix: Any) -> Array:
        entries = entries_of(name, matrix, self.comm)
        shape = entries.shape
        if name == "C" and len(shape) == 2:
            entries = entries.transposed()
        if entries.shape[0] != self.n or 0 in shape:
            side = "rows" if name == "B" else "columns"
            raise InputError(
                f"{name} is {shape_text(shape)}, but must have {self.n} {side}, as A has, and not be empty."
            )
        local = entries.local(self._layout).toarray()
        if not anywhere(self.comm, local.any()):
            effect = "no input reaches the state" if name == "B" else "no output sees the state"
            raise InputError(f"{name} is zero, so {effect} and there is nothing to reduce.")
        return local

    def _feedthrough(self, D: Any) -> Array:
        shape = (self.outputs, self.inputs)
        local = np.zeros(shape)
        if D is not None:
            entries = entries_of("D", D, self.comm)
            if len(entries.shape) == 1 and 1 in shape:
                column = Entries((entries.shape[0], 1), *entries[1:])
                entries = column if self.inputs == 1 else column.transposed()
            if entries.shape != shape:
                raise InputError(f"D is {shape_text(entries.shape)}, but C and B make it {shape_text(shape)}.")
            np.add.at(local, (entries.rows, entries.columns), entries.values)
        return total(self.comm, local)

    def _bilinear(self, matrices: list[Any]) -> list[Any]:
        if len(matrices) > self.inputs:
            raise InputError(f"N has {len(matrices)} matrices, one an input, but B has {self.inputs} column(s).")
        result: list[Any] = [None] * self.inputs
        for k, matrix in enumerate(matrices):
            rows = None if matrix is None else self._square(f"N{k + 1}", matrix)
            if rows is not None and anywhere(self.comm, rows.data.any()):
                result[k] = rows
        return result


def _as_list(N: Any) -> list[Any]:
    if isinstance(N, PETSc.Mat | Entries) or sp.issparse(N) or getattr(N, "ndim", None) == 2:
        return [N]
    if not isinstance(N, Iterable | None):
        raise InputError("N must be a list of matrices, one for each input.")
    return [] if N is None else list(N)
