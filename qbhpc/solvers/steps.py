"""Linear solves with the Jacobians of implicit steps, which all have one pattern."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from qbhpc.linalg.layout import RowLayout, exchange
from qbhpc.linalg.sparse import to_petsc
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import anywhere, collectively
from qbhpc.runtime.monitor import progress
from qbhpc.solvers.ksp import Diverged, LinearSolver, Singular, direct_packages
from qbhpc.solvers.options import SolverOptions
from qbhpc.solvers.pencil import Pencil
from qbhpc.solvers.plan import SolverPlan, plan_solves

# There is one right-hand side at a time, and one rank solves for it faster than a few together.
_SHARED_FROM_RANKS, _SHARED_FROM_BYTES = 4, 256e6
_KRYLOV_TOLERANCE = 1e-3


class StepSolver:
    """Factorises on rank 0 where that fits, and otherwise factorises or iterates on all ranks.

    All methods are collective; the caller destroys it.
    """

    def __init__(self, layout: RowLayout, pattern: Any, options: SolverOptions) -> None:
        self._layout, self._pattern = layout, pattern
        self._solver: LinearSolver | None = None
        # The plan reads the pattern alone. These values keep it from counting on symmetry.
        matrix = to_petsc(layout, _with_values(pattern, 1.0 + pattern.indices))
        try:
            plan = plan_solves(Pencil(matrix, None), options)
        finally:
            matrix.destroy()
        self._adopt(plan)

    @property
    def iterative(self) -> bool:
        return self._plan.iterative

    def _adopt(self, plan: SolverPlan) -> None:
        layout, pattern, self._plan = self._layout, self._pattern, plan
        large = layout.comm.size >= _SHARED_FROM_RANKS and plan.solver_bytes > _SHARED_FROM_BYTES
        self._ordering = None if large and direct_packages(2) else plan.ordering
        if self._ordering is None:
            return
        self._entries = RowLayout(layout.comm, np.cumsum([0, *layout.comm.allgather(pattern.nnz)]))
        lengths, columns = layout.gather(np.diff(pattern.indptr)), self._entries.gather(pattern.indices)
        if layout.comm.rank == 0:
            places = np.arange(1, len(columns) + 1)
            whole = sp.csr_matrix((places, columns, np.append(0, np.cumsum(lengths))), (layout.n,) * 2)
            self._ordered = whole[self._ordering][:, self._ordering].sorted_indices()
            self._inverse = np.argsort(self._ordering)

    def factorise(self, values: Array) -> bool:
        """Take a new matrix. False if it is singular."""
        self._values = values
        if anywhere(self._layout.comm, not np.isfinite(values).all()):
            return False
        try:
            if self._ordering is None:
                self._set_up(self._layout, _with_values(self._pattern, values))
                return True
            values = self._entries.gather(values)
            with collectively(self._layout.comm):
                if self._layout.comm.rank == 0:
                    alone = RowLayout.even(self._layout.n, MPI.COMM_SELF)
                    self._set_up(alone, _with_values(self._ordered, values[self._ordered.data - 1]))
            return True
        except Singular:
            return False

    def _set_up(self, layout: RowLayout, rows: Any) -> None:
        if self._solver is not None and self._solver.keeps_analysis and self._solver.refactorise(rows):
            return
        self.destroy()
        ordered = self._ordering is not None
        self._solver = LinearSolver(layout, rows, symmetric=False, iterative=self._plan.iterative, ordered=ordered)

    def solve(self, b: Array) -> Array:
        """This rank's rows of the solution; NaN if a Krylov method has failed, so that the step is cut."""
        layout = self._layout
        if self._ordering is None:
            x = self._solve(b)
            if self._plan.fallback is None or not anywhere(layout.comm, np.isnan(x).any()):
                return x
            progress("multigrid does not converge on this system; factorising instead")
            self.destroy()
            self._adopt(self._plan.fallback)
            return self.solve(b) if self.factorise(self._values) else x
        whole = layout.gather(b)
        sent, received = np.zeros((2, layout.comm.size), dtype=np.int64)
        received[0] = layout.local
        if layout.comm.rank == 0:
            whole, sent = self._solve(whole[self._ordering])[self._inverse], np.diff(layout.offsets)
        return exchange(layout.comm, whole, sent, received)

    def _solve(self, b: Array) -> Array:
        assert self._solver is not None
        try:
            return self._solver.solve(b[:, None], tolerances=_KRYLOV_TOLERANCE)[:, 0]
        except Diverged:
            return np.full(len(b), np.nan)

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


def _with_values(pattern: Any, values: Array) -> Any:
    return sp.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
