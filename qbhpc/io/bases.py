"""The bases V and W on disk. Reading them needs neither MPI nor PETSc."""

from pathlib import Path

import numpy as np

from qbhpc.io.reading import check_version, reading
from qbhpc.runtime.arrays import Array


def load_bases(path: str | Path) -> tuple[Array, Array]:
    """The whole of V and W, in the user's ordering of the states. Not collective."""
    with reading(path), np.load(path, allow_pickle=False) as file:
        check_version(file["format_version"])
        return file["V"], file["W"]
