"""Weights Ω for the equations, with which the pencil (ΩA, ΩE) is as nearly symmetric as weights can make it.

A change of units multiplies the pencil by diagonal matrices from the left and from the right. Galerkin projection in
the inner product of E does not notice where both are the same, so their ratio is all that it needs to have undone.
"""

import numpy as np
import scipy.sparse as sp

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import SparseOperator, diagonal_of, diagonal_rows, to_petsc, transposed_rows
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere
from qbhpc.solvers.options import SolverOptions
from qbhpc.solvers.pencil import Pencil
from qbhpc.solvers.shifted import ShiftedSolver

# Fixes the constant that each connected part of the graph leaves free. A chain of a million states has 1e-11 next.
_REGULARISATION = 1e-12
_REFINEMENTS = 3
# Of |log ω|: the squares of the weights must not overflow.
_LARGEST_EXPONENT = 150.0


def symmetrising_weights(pencil: Pencil, options: SolverOptions) -> Array | None:
    """This rank's |ω|, or None where there is nothing to even out. Collective.

    They minimise Σ (log |ω_i m_ij| − log |ω_j m_ji|)² over the entries that have a mirror image: those of E, which
    must become symmetric exactly, or those of A where E is diagonal. So a change of units changes them to match.
    """
    layout, comm = pencil.layout, pencil.layout.comm
    ratios = _log_ratios(layout, pencil.rows("E"))
    if not anywhere(comm, ratios.nnz):
        ratios = _log_ratios(layout, pencil.rows("A"))
    if not anywhere(comm, ratios.data.any()):
        return None
    links = sp.csr_matrix((np.ones(ratios.nnz), ratios.indices, ratios.indptr), ratios.shape)
    laplacian = diagonal_rows(layout, np.diff(links.indptr)) - links
    exponents = _least_norm_solution(layout, laplacian, -np.asarray(ratios.sum(axis=1)), options)
    return None if anywhere(comm, (np.abs(exponents) > _LARGEST_EXPONENT).any()) else np.exp(exponents)


def _log_ratios(layout: RowLayout, rows: SparseRows) -> SparseRows:
    """log |m_ij / m_ji|, stored wherever both are nonzero and off the diagonal."""
    own = abs(rows - diagonal_rows(layout, diagonal_of(layout, rows)))
    mirrored = transposed_rows(layout, own)
    upper, lower = (first.multiply(second > 0).tocsr() for first, second in ((own, mirrored), (mirrored, own)))
    for matrix in (upper, lower):
        matrix.eliminate_zeros()
        matrix.sort_indices()
    return sp.csr_matrix((np.log(upper.data) - np.log(lower.data), upper.indices, upper.indptr), upper.shape)


def _least_norm_solution(layout: RowLayout, laplacian: SparseRows, b: Array, options: SolverOptions) -> Array:
    matrix, product, x = to_petsc(layout, -laplacian), SparseOperator(layout, laplacian), np.zeros(b.shape)
    try:
        with ShiftedSolver(Pencil(matrix, None), options) as solver:
            for _ in range(_REFINEMENTS):
                x -= solver.solve([-_REGULARISATION], [b - product @ x], tolerances=1e-6)[0]
    finally:
        matrix.destroy()
    return x[:, 0]
