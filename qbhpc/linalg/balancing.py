"""Diagonal scalings L and R that balance a pencil, by Sinkhorn's iteration on |A|/ω + |E|.

They minimise ‖L A R‖ ‖L E R‖, in the sums of the entries' magnitudes, for fixed determinants of L and R. That is the
balancing of Lemonnier and Van Dooren, with the unit of time 1/ω as one more unknown.
"""

from collections.abc import Sequence

import numpy as np

from qbhpc.linalg.layout import Ghosts, RowLayout
from qbhpc.linalg.sparse import SparseOperator, absolute_row_sums, transposed_rows
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere, maximum, total

# Of a row's sum to its column's. Convection, coupled fields and graded meshes in fitting units stay below this.
_HARMLESS_RATIO = 1e3
# Of E's largest row to its smallest. Symmetric scaling does harm much later, and undoing it would spoil multigrid.
_HARMLESS_SPREAD = 1e8
# Each row and column of the balanced pencil sums to 1 within this.
_TOLERANCE = 0.03
# A sweep gains about half a bit, so these span the range of floating point.
_MOST_SWEEPS = 2000


def looks_balanced(layout: RowLayout, A: SparseRows, E: SparseRows | None) -> bool:
    """A test that costs one pass over the entries. None is the identity. Collective."""
    for rows in (A,) if E is None else (A, E):
        ghosts = Ghosts(layout, rows.indices)
        by_column = ghosts.fold(np.bincount(ghosts.positions(rows.indices), np.abs(rows.data), ghosts.size)[:, None])
        smaller, larger = np.sort([absolute_row_sums(rows), by_column[:, 0]], axis=0)
        if anywhere(layout.comm, ((smaller > 0) & (larger / _HARMLESS_RATIO > smaller)).any()):
            return False
    sums = np.ones(1) if E is None else absolute_row_sums(E)
    return not anywhere(layout.comm, ((sums > 0) & (sums < maximum(layout.comm, sums) / _HARMLESS_SPREAD)).any())


def balancing_exponents(layout: RowLayout, A: SparseRows, E: SparseRows) -> Array | None:
    """log₂ of this rank's diagonal of L and of R, in two rows. Collective.

    None if there are none, as where A + pE is singular by its pattern alone. A symmetric pencil gets L = R.
    """
    operators = [
        [SparseOperator(layout, side) for side in (abs(rows), transposed_rows(layout, abs(rows)))] for rows in (A, E)
    ]
    scales = np.ones((2, layout.local))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SWEEPS):
            sums = np.sum([_shares(layout, pair, scales) for pair in operators], axis=0) / 2
            if anywhere(layout.comm, not (np.isfinite(sums) & (sums > 0)).all()):
                break
            if maximum(layout.comm, np.abs(np.log(sums))) <= _TOLERANCE:
                return np.asarray(np.log2(scales))
            scales /= np.sqrt(sums)
    return None


def _shares(layout: RowLayout, operators: Sequence[SparseOperator], scales: Array) -> Array:
    """The row sums and column sums of one scaled matrix, over their mean."""
    sums = scales * [operator @ other for operator, other in zip(operators, scales[::-1], strict=True)]
    return np.asarray(sums / (total(layout.comm, sums[0].sum()) / layout.n))
