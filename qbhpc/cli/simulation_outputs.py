"""The files that `python -m qbhpc.simulate` writes. Needs no MPI."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qbhpc.runtime.arrays import Array
from qbhpc.runtime.files import atomically
from qbhpc.simulation.trajectory import Trajectory

STATES_VERSION = 1


def write_table(path: str | Path, run: Trajectory, full: Trajectory | None) -> None:
    """The columns t, y1, …, and y1_full, … where there is a comparison."""
    names = [f"y{k + 1}" for k in range(run.y.shape[1])]
    header = ["t", *names, *(f"{name}_full" for name in names if full is not None)]
    table = np.column_stack([run.t, run.y, *([] if full is None else [full.y])])
    with atomically(path) as scratch, open(scratch, "w") as file:
        np.savetxt(file, table, fmt="%.15g", delimiter=",", header=",".join(header), comments="")


def write_states(path: str | Path, t: Array, n: int, states: dict[str, Iterator[Array]]) -> None:
    """An .npz with an array of one state a row for each name, of which only one row is in memory at a time."""
    with atomically(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, value in (("format_version", STATES_VERSION), ("t", t)):
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, np.asarray(value))
        for name, rows in states.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (len(t), n)}
                np.lib.format.write_array_header_1_0(file, header)
                for row in rows:
                    file.write(row.astype("<f8").tobytes())
