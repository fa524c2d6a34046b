"""Reading a full system from a folder of MatrixMarket files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from qbhpc.io.matrix_market import read_matrix_market
from qbhpc.io.reading import reading
from qbhpc.runtime.collective import collectively
from qbhpc.runtime.errors import InputError
from qbhpc.systems.conversion import Entries
from qbhpc.systems.qbsystem import QBSystem


def load_system(path: str | Path, *, comm: MPI.Comm | None = None) -> QBSystem:
    """Read a folder of A.mtx, B.mtx, C.mtx and optionally E, D, H, N1, N2, …. Collective."""
    comm, path, matrices = MPI.COMM_WORLD if comm is None else comm, Path(path), {}
    with collectively(comm):
        if comm.rank == 0:
            matrices = _read_mat(path) if path.suffix == ".mat" else _read_folder(path)
    nothing = [np.zeros(0, dtype=np.int64)] * 3
    shapes = comm.bcast({name: entries.shape for name, entries in matrices.items()})
    parts: dict[str, Any] = {name: matrices.get(name, Entries(shape, *nothing)) for name, shape in shapes.items()}
    last = max((int(name[1:]) for name in parts if name[0] == "N"), default=0)
    N = [parts.pop(f"N{k}", None) for k in range(1, last + 1)]
    return QBSystem(**parts, N=N, name=path.resolve().stem, comm=comm)


def _read_folder(path: Path) -> dict[str, Entries]:
    files = {file.stem: file for file in path.glob("*.mtx") if re.fullmatch(r"[ABCDEH]|N[1-9]\d*", file.stem)}
    missing = [f"{name}.mtx" for name in "ABC" if name not in files]
    if missing:
        raise InputError(f"{path} is not a folder with {', '.join(missing)}.")
    matrices = {}
    for name, file in files.items():
        with reading(file):
            matrices[name] = _entries(read_matrix_market(file))
    return matrices


def _read_mat(path: Path) -> dict[str, Entries]:
    from scipy.io import loadmat

    with reading(path):
        return {name: _entries(value) for name, value in loadmat(path).items() if re.fullmatch(r"[ABCDEH]", name)}


def _entries(matrix: Any) -> Entries:
    coo = sp.coo_matrix(matrix)
    return Entries(coo.shape, coo.row.astype(np.int64), coo.col.astype(np.int64), coo.data)
