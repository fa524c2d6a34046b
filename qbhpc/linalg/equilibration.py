"""Scaling the rows and columns of a sparse matrix so that their largest entries are near 1, by Ruiz's method."""

import numpy as np

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import column_maxima, row_maxima, scaled_rows
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere

# Each sweep halves the logarithm of the imbalance, so these undo any that floating point can hold.
_MOST_SWEEPS = 12
# Of the largest other entry in its column. A smaller excess does no harm.
_PENALTY = 1e3


def equilibrated(layout: RowLayout, rows: SparseRows) -> tuple[SparseRows, Array, Array]:
    """diag(left) · rows · diag(right), left and right. Collective.

    The scales are powers of 2, so nothing is rounded, and a symmetric matrix stays symmetric, unless it has a penalty.
    """
    left, right = _without_penalties(layout, rows), np.ones(layout.local)
    rows = scaled_rows(layout, rows, left)
    for _ in range(_MOST_SWEEPS):
        by_row, by_column = _halfway(row_maxima(rows)), _halfway(column_maxima(layout, rows))
        if not anywhere(layout.comm, (by_row != 1).any() or (by_column != 1).any()):
            break
        rows, left, right = scaled_rows(layout, rows, by_row, by_column), left * by_row, right * by_column
    return rows, left, right


def _without_penalties(layout: RowLayout, rows: SparseRows) -> Array:
    """Scales for the rows. One of a single huge entry, as for a boundary value, would shrink all else in its column."""
    rows = scaled_rows(layout, rows, None)
    single = np.diff(rows.indptr) == 1
    others = column_maxima(layout, scaled_rows(layout, rows, ~single))
    ratios = row_maxima(scaled_rows(layout, rows, single, np.divide(1, others, where=others > 0, out=0 * others)))
    return np.where(ratios > _PENALTY, _halfway(ratios) ** 2, 1.0)


def _halfway(maxima: Array) -> Array:
    return np.exp2(-np.trunc(np.log2(np.where(maxima > 0, maxima, 1.0)) / 2))
