"""The test for a singular mass matrix."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import SparseOperator, absolute_row_sums
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere, maximum
from qbhpc.runtime.errors import InputError
from qbhpc.solvers.ksp import Singular

# Of a vector with entries up to 1. A regular E recovers it to round-off, and a singular one loses its null part.
_LARGEST_ERROR = 1e-2


def check_mass(layout: RowLayout, rows: SparseRows, solve: Callable[[Array], Array]) -> None:
    """Refuse a singular E, given its rows and a function that factorises it and solves once. Collective."""
    with suppress(Singular):
        if not anywhere(layout.comm, (absolute_row_sums(rows) == 0).any()):
            # A pivot of round-off's size goes unnoticed, but the solve then cannot recover a known vector.
            known = layout.random(1, seed=2)
            if maximum(layout.comm, np.abs(solve(SparseOperator(layout, rows) @ known) - known)) <= _LARGEST_ERROR:
                return
    raise InputError(
        "E is singular, so this is a differential-algebraic system, which this method does not cover. "
        "Eliminate the constraints first."
    )
