"""The bases V and W on disk. Reading them needs neither MPI nor PETSc."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qbhpc.io.hdf5 import import_h5py, mark_as_matlab, open_hdf5
from qbhpc.io.numpy_files import write_npz
from qbhpc.io.pieces import Pieces, write_on_root
from qbhpc.io.reading import FORMAT_VERSION, Unreadable, check_version, reading
from qbhpc.io.rom import check_rom_path
from qbhpc.io.sources import open_file
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.files import atomically

if TYPE_CHECKING:
    from mpi4py import MPI


def check_bases_path(path: str | Path) -> None:
    check_rom_path(path)
    if Path(path).suffix.lower() == ".mat":
        import_h5py(path)


def save_bases(comm: "MPI.Comm", V: Array, W: Array, path: str | Path) -> None:
    """Write each rank's rows of V and W. A .mat file is of version 7.3, which has no limit on size. Collective."""
    suffix = Path(path).suffix.lower()

    def write(bases: dict[str, Pieces]) -> None:
        check_bases_path(path)
        with atomically(path) as scratch:
            if suffix == ".npz":
                write_npz(scratch, {"format_version": FORMAT_VERSION, **bases})
            else:
                _write_hdf5(scratch, bases, matlab=suffix == ".mat")

    write_on_root(comm, {"V": V, "W": W}, write)


def _write_hdf5(path: Path, bases: dict[str, Pieces], matlab: bool) -> None:
    with open_hdf5(path, "w", userblock_size=512 * matlab) as file:
        file["format_version"] = [[float(FORMAT_VERSION)]] if matlab else FORMAT_VERSION
        for name, basis in bases.items():
            basis.copy_to(file.create_dataset(name, basis.shape[:: -1 if matlab else 1], float), transposed=matlab)
        for dataset in file.values() if matlab else ():
            dataset.attrs["MATLAB_class"] = np.bytes_("double")
    if matlab:
        mark_as_matlab(path)


def load_bases(path: str | Path) -> tuple[Array, Array]:
    """The whole of V and W, in the user's ordering of the states. Not collective."""
    with reading(path):
        variables = open_file(Path(path))[1]
        if "format_version" in variables:
            check_version(variables["format_version"]())
        V, W = (np.asarray(variables[name]() if name in variables else None) for name in "VW")
        if V.ndim != 2 or V.shape != W.shape or not all(M.dtype.kind == "f" and np.isfinite(M).all() for M in (V, W)):
            raise Unreadable("it does not hold two bases V and W of one shape. Name a file that reduce --bases wrote.")
    return V, W
