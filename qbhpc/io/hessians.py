"""H as a tensor, or with one column for each product x_i x_j. Each has two layouts in use, of the same shape."""

import numpy as np

from qbhpc.linalg.entries import Entries
from qbhpc.runtime.arrays import Array

# Relative to the largest entry: the round-off of an assembly that is symmetric on paper.
_ROUND_OFF = 1e-13


def from_tensor(tensor: Array) -> Entries:
    """The n × n² matrix, if the first index is that of the equation."""
    n, (rows, i, j) = len(tensor), np.nonzero(tensor)
    return Entries((n, n * n), rows, i * n + j, tensor[rows, i, j])


def has_one_reading(tensor: Array) -> bool:
    """Whether the quadratic term is the same with the equation's index first and last."""
    first, last = (cube / 2 + cube.swapaxes(1, 2) / 2 for cube in (tensor, tensor.T))
    return _equal(first, last)


def is_symmetrised(tensor: Array) -> bool:
    """Whether it is symmetric in its last two indices, other than by being diagonal in them."""
    return _equal(tensor, tensor.swapaxes(1, 2)) and bool(np.triu(tensor, 1).any())


def _equal(first: Array, second: Array) -> bool:
    return bool(abs(first / 2 - second / 2).max() <= _ROUND_OFF * abs(first).max())


def from_triangle(entries: Entries, upper: bool) -> Entries:
    """The n × n² matrix, from columns in the order of numpy.tril_indices or of numpy.triu_indices."""
    n, width = entries.shape
    # Read backwards, and with the states counted from the last, the upper triangle is the lower one.
    columns = width - 1 - entries.columns if upper else entries.columns
    i = ((np.sqrt(8.0 * columns + 1) - 1) / 2).astype(np.int64)
    # Beyond 2^53 columns, the root can be one off.
    i += (i + 1) * (i + 2) // 2 <= columns
    i -= i * (i + 1) // 2 > columns
    j = columns - i * (i + 1) // 2
    return Entries((n, n * n), entries.rows, (n - 1 - i) * n + n - 1 - j if upper else j * n + i, entries.values)
