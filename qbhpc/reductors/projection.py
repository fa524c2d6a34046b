"""The Petrov-Galerkin projection that every method ends with."""

import numpy as np

from qbhpc.linalg.sparse import SparseOperator
from qbhpc.linalg.tall import inner
from qbhpc.runtime.arrays import EPS, Array
from qbhpc.runtime.collective import on_root
from qbhpc.runtime.errors import NumericalError
from qbhpc.systems.full import FullSystem
from qbhpc.systems.reduced import ReducedModel


def biorthogonalise(system: FullSystem, V: Array, W: Array) -> Array:
    """A basis of W's span with Wᵀ E V = I. Collective."""
    EV = V if system.E is None else SparseOperator.of(system.E) @ V
    return W @ on_root(system.comm, _inverse, inner(system.layout, W, EV)).T


def _inverse(mass: Array) -> Array:
    if not np.isfinite(mass).all() or np.linalg.cond(mass) > 0.1 / EPS:
        raise NumericalError("the projected mass matrix Wᵀ E V is singular. Try another order.")
    return np.linalg.inv(mass)


def project(system: FullSystem, V: Array, W: Array) -> ReducedModel:
    """The reduced model, on every rank, for this rank's rows of bases with Wᵀ E V = I. Collective."""
    layout, order = system.layout, V.shape[1]
    A, *N = (
        np.zeros((order, order)) if matrix is None else inner(layout, W, SparseOperator.of(matrix) @ V)
        for matrix in (system.A, *system.N)
    )
    return ReducedModel(
        A=A,
        H=np.zeros((order, order**2)) if system.hessian is None else system.hessian.project(W, V),
        N=np.array(N),
        B=inner(layout, W, system.B),
        C=inner(layout, system.Ct, V),
        D=system.D.copy(),
    )
