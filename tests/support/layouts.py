"""Row layouts that PETSc would not choose by itself."""

import numpy as np
from mpi4py import MPI

from qbhpc.linalg.layout import RowLayout


def ragged(n, seed):
    """Uneven, and with some ranks empty more often than not."""
    cuts = np.random.default_rng(seed).integers(-n // 3 - 1, n + n // 3 + 1, MPI.COMM_WORLD.size - 1)
    return RowLayout(MPI.COMM_WORLD, np.array([0, *np.sort(np.clip(cuts, 0, n)), n], dtype=np.int64))
