"""The quadratic term as users give it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbhpc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Hessian:
    """The entries of a quadratic term. Make one with `from_entries`; `QBSystem` checks and distributes it."""

    _entries: tuple[Array, ...]
    _replicated: bool

    @classmethod
    def from_entries(cls, rows: Any, i: Any, j: Any, values: Any, *, replicated: bool = False) -> "Hessian":
        """Each entry adds value · x_i · x_j to the equation `row`. Not collective.

        Indices are global and start at 0. Entries need not be symmetric, and repeated ones add up. Each
        rank gives any share of them, or none, and the shares add up too. If instead every rank holds
        the whole list, say so with `replicated`.
        """
        return cls(tuple(np.asarray(array) for array in (rows, i, j, values)), replicated)
