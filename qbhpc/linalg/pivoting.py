"""The rows of a tall matrix that a QR factorisation of its transpose with column pivoting picks."""

import numpy as np
from mpi4py import MPI

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.tall import row_squares
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.monitor import timed


def pivot_rows(layout: RowLayout, U: Array) -> Array:
    """The global numbers of as many rows as U has columns, which must be orthonormal. Collective.

    Each is the row that is longest once the directions of those before it are taken out.
    """
    squares, directions, chosen = row_squares(U), np.zeros((0, U.shape[1])), []
    with timed("dense"):
        for _ in range(U.shape[1]):
            best = int(np.argmax(squares)) if len(squares) else 0
            _, row = layout.comm.allreduce(
                (squares[best] if len(squares) else -1.0, layout.start + best), op=MPI.MAXLOC
            )
            direction = layout.pick(U, np.array([row]))[0]
            for _ in range(2):
                direction -= directions @ direction @ directions
            direction /= np.linalg.norm(direction)
            directions, squares = np.vstack([directions, direction]), squares - (U @ direction) ** 2
            chosen.append(row)
    return np.array(chosen, dtype=np.int64)
