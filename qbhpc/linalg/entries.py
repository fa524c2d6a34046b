"""A matrix as a list of entries, of which each rank may have any share."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import collect_rows
from qbhpc.runtime.arrays import Array, SparseRows


class Entries(NamedTuple):
    """One rank's share of a matrix's entries, with global indices. Shares and repeats add up.

    A vector has a shape of length 1, and all its columns are 0.
    """

    shape: tuple[int, ...]
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of_rows(cls, height: int, rows: Array, block: Any) -> "Entries":
        """For a dense or sparse block that has these rows of a matrix."""
        coo = sp.coo_matrix(block)
        return cls((height, block.shape[1]), rows[coo.row], coo.col.astype(np.int64), coo.data)

    def transposed(self) -> "Entries":
        return Entries(self.shape[::-1], self.columns, self.rows, self.values)

    def local(self, layout: RowLayout) -> SparseRows:
        """This rank's rows, as CSR. Collective."""
        return collect_rows(layout, self.shape[1] if len(self.shape) == 2 else 1, *self[1:])


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape)) if len(shape) > 1 else f"a vector of length {shape[0]}"
