"""Scaling the rows and columns of a sparse matrix so that their largest entries are near 1, by Ruiz's method."""

import numpy as np

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import column_maxima, row_maxima, scaled_rows
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere

# Each sweep halves the logarithm of the imbalance, so these undo any that floating point can hold.
_MOST_SWEEPS = 12


def equilibrated(layout: RowLayout, rows: SparseRows) -> tuple[SparseRows, Array, Array]:
    """diag(left) · rows · diag(right), left and right. Collective.

    The scales are powers of 2, so nothing is rounded, and a symmetric matrix stays symmetric.
    """
    left, right = np.ones((2, layout.local))
    for _ in range(_MOST_SWEEPS):
        by_row, by_column = _halfway(row_maxima(rows)), _halfway(column_maxima(layout, rows))
        if not anywhere(layout.comm, (by_row != 1).any() or (by_column != 1).any()):
            break
        rows, left, right = scaled_rows(layout, rows, by_row, by_column), left * by_row, right * by_column
    return rows, left, right


def _halfway(maxima: Array) -> Array:
    return np.exp2(-np.trunc(np.log2(np.where(maxima > 0, maxima, 1.0)) / 2))
