"""Ritz values of the modes that an ADI iteration has damped badly."""

import numpy as np
import scipy.linalg as la

from qbhpc.linalg.compression import orthonormal_basis
from qbhpc.linalg.tall import Tall, inner
from qbhpc.lyapunov.adi import ADI, RECENT_COLUMNS
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import on_root, total
from qbhpc.solvers.eigenvalues import raise_if_unstable
from qbhpc.solvers.shifted import ShiftedSolver


def residual_modes(solver: ShiftedSolver, adi: ADI) -> tuple[Array, Array]:
    """Ritz values on the latest columns of Z, and their amplitudes in the residual.

    Raises if one of them is an eigenvalue that no shift can damp.
    """
    pencil, layout, comm = solver.pencil, solver.layout, solver.layout.comm
    leading = adi.W.columns(0, 8)
    if adi.recent is None:
        adi.recent = [adi.Z.columns(adi.Z.width - RECENT_COLUMNS // 2, adi.Z.width)]
    U = solver.states(orthonormal_basis(Tall(layout, [*adi.recent, leading[:, :2]]), 1e-10), adi.transposed)
    AU, EU = solver.sources(pencil.A(adi.transposed) @ U, adi.transposed), pencil.E(adi.transposed) @ U
    projected = [inner(layout, EU, block) for block in (AU, EU, leading)]
    values, vectors, sizes = on_root(comm, _ritz, *projected)
    suspects = np.flatnonzero(values.real >= -1e-13 * np.abs(values))
    if len(suspects):
        images = [AU @ vectors[:, suspects], EU @ vectors[:, suspects] * values[suspects]]
        norms = [total(comm, (np.abs(x) ** 2).sum(axis=0)) for x in (images[0] - images[1], images[1])]
        converged = values[suspects[norms[0] <= 1e-18 * norms[1]]]
        if len(converged):
            raise_if_unstable(solver, complex(converged[np.argmax(converged.real)]))
    return values, sizes


def _ritz(A: Array, E: Array, W: Array) -> tuple[Array, Array, Array]:
    values, vectors = la.eig(A, E)
    values, vectors = values[np.isfinite(values)], vectors[:, np.isfinite(values)]
    images = E @ vectors
    norms = np.sqrt(np.abs(np.einsum("ij,ij->j", vectors.conj(), images)))
    amplitudes = np.linalg.lstsq(images / np.maximum(norms, 1e-300), W, rcond=1e-12)[0]
    return values, vectors, np.linalg.norm(amplitudes, axis=1)
