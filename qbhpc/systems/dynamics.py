"""The full system as an implicit equation F(u, x, x') = 0, and its exact Jacobian."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qbhpc.linalg.layout import Ghosts
from qbhpc.linalg.sparse import identity_rows, local_rows
from qbhpc.runtime.arrays import Array
from qbhpc.systems.qbsystem import QBSystem


class Dynamics:
    """F = E x' − A x − H (x ⊗ x) − Σ N_k x u_k − B u. All methods are collective; the caller destroys it.

    `pattern` has this rank's rows of every entry that the Jacobian can have, the diagonal included.
    """

    def __init__(self, system: QBSystem) -> None:
        self.system, layout = system, system._layout
        self._work = system._A.createVecLeft()
        self._bilinear = [(k, N) for k, N in enumerate(system._N) if N is not None]
        identity = identity_rows(layout)
        mass = identity if system._E is None else local_rows(system._E)
        terms = [rows.tocoo() for rows in (mass, local_rows(system._A), *(local_rows(N) for _, N in self._bilinear))]
        self._values = [term.data for term in terms]
        keys = [term.row.astype(np.int64) * layout.n + term.col for term in (*terms, identity.tocoo())]
        if system._hessian is not None:
            rows, i, j, self._h = system._hessian.entries()
            keys.append((rows - layout.start) * layout.n + i)
            self._ghosts = Ghosts(layout, j)
            self._j = self._ghosts.positions(j)
            # H is symmetric, so the pairs with i ≤ j, of which there are half as many, give H (x ⊗ x).
            half = i <= j
            self._pairs = [self._ghosts.positions(index[half]).astype(np.intp) for index in (i, j)]
            weights, firsts = np.where(i < j, 2 * self._h, self._h)[half], np.arange(layout.start, layout.stop + 1)
            self._sums = sp.csr_matrix(
                (weights, np.arange(len(weights)), rows[half].searchsorted(firsts)), (layout.local, len(weights))
            )
        entries = np.unique(np.concatenate(keys))
        self._slots = [entries.searchsorted(key) for key in keys]
        starts = entries.searchsorted(np.arange(layout.local + 1) * layout.n)
        self.pattern = sp.csr_matrix((np.ones(len(entries)), entries % layout.n, starts), (layout.local, layout.n))

    def residual(self, u: Array, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        system = self.system
        if system._E is None:
            rate.copy(out)
        else:
            system._E.mult(rate, out)
        for weight, matrix in ((1.0, system._A), *((u[k], N) for k, N in self._bilinear)):
            matrix.mult(x, self._work)
            out.axpy(-weight, self._work)
        result = out.array
        result -= system._B.dot(u)
        if system._hessian is not None:
            extended = self._ghosts.extend(x.array_r)
            products = extended.take(self._pairs[0])
            products *= extended.take(self._pairs[1])
            result -= self._sums @ products

    def jacobian(self, u: Array, x: Array, shift: float) -> Array:
        """The values on `pattern` of shift·E − A − 2 H (I ⊗ x) − Σ N_k u_k."""
        weights = (shift, -1.0, *(-u[k] for k, _ in self._bilinear))
        result = np.zeros(self.pattern.nnz)
        for slots, values, weight in zip(self._slots, self._values, weights, strict=False):
            result[slots] += weight * values
        if self.system._hessian is not None:
            result -= 2 * np.bincount(self._slots[-1], self._h * self._ghosts.extend(x)[self._j], len(result))
        return result

    def mass(self) -> Any:
        """This rank's rows of E, on `pattern`."""
        rows = self.pattern * 0.0
        rows.data[self._slots[0]] = self._values[0]
        return rows

    def row_sums(self) -> list[Any]:
        """Of the absolute values of E and of A."""
        rows = np.repeat(np.arange(self.pattern.shape[0]), np.diff(self.pattern.indptr))
        return [np.bincount(rows[self._slots[k]], np.abs(self._values[k]), self.pattern.shape[0]) for k in (0, 1)]

    def destroy(self) -> None:
        self._work.destroy()
