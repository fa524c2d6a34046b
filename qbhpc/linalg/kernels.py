"""Checked calls to the compiled kernels of kernels.c. Nothing here communicates."""

import ctypes
from importlib.util import find_spec
from typing import Any

import numpy as np

from qbhpc.runtime.arrays import Array

_spec = find_spec("_qbhpc_kernels")
if _spec is None:
    raise ImportError("qbhpc's compiled kernels are not installed. Run scripts/setup or pip install.")
_library = ctypes.CDLL(_spec.origin)
_library.column_counts.restype = ctypes.c_int64


def _call(function: Any, *args: Array | int) -> int:
    return function(*(ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else ctypes.c_int64(x) for x in args))


def _row_major(matrix: Array) -> tuple[Array, int, int]:
    """The matrix, its leading dimension and its width. A range of columns is not copied."""
    if matrix.dtype != np.float64 or matrix.strides[1] != 8:
        matrix = np.ascontiguousarray(matrix, dtype=np.float64)
    return matrix, matrix.strides[0] // 8, matrix.shape[1]


def hessian_rows(starts: Array, i: Array, j: Array, values: Array, U: Array, V: Array) -> Array:
    """Rows of H (U ⊗ V). `starts` (int64) points into `i`, `j` (int32, rows of U and V) and `values`."""
    out = np.empty((len(starts) - 1, U.shape[1] * V.shape[1]))
    _call(_library.hessian_rows, len(out), starts, i, j, values, *_row_major(U), *_row_major(V), out)
    return out


def hessian_columns(starts: Array, i: Array, j: Array, values: Array, U: Array, V: Array) -> Array:
    """Rows of H (u ⊗ v), for the columns of U and V in pairs. The arguments are those of `hessian_rows`."""
    out = np.zeros((len(starts) - 1, U.shape[1]))
    _call(_library.hessian_columns, len(out), starts, i, j, values, *_row_major(U), *_row_major(V)[:2], out)
    return out


def sketch_rows(first_row: int, seed: int, weights: Array, Z: Array, bands: Array, out: Array) -> None:
    """Add a sparse sign sketch of diag(weights) Z to each of the five `bands` (int64) of rows of `out`."""
    weights = np.ascontiguousarray(weights, dtype=np.float64)
    _call(
        _library.sketch_rows,
        len(Z),
        first_row,
        seed,
        weights,
        *_row_major(Z),
        bands,
        out,
        out.strides[0] // 8,
    )


def uniform_numbers(first: int, size: int, seed: int) -> Array:
    """Entries `first` to `first + size` of a fixed random sequence in [−1, 1)."""
    out = np.empty(size)
    _call(_library.uniform_numbers, size, first, seed, out)
    return out


def column_counts(pattern: Any, limit: int) -> Array | None:
    """Off-diagonal entries in each column of a symmetric CSR pattern's factor; None beyond `limit`."""
    n = pattern.shape[0]
    parent, visited, counts = np.empty((3, n), dtype=np.int32)
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
    entries = _call(_library.column_counts, n, starts, columns, limit, parent, visited, counts)
    return None if entries < 0 else counts.astype(np.int64)
