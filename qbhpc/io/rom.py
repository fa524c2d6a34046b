"""Reduced models on disk. Needs neither MPI nor PETSc."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from qbhpc.io.hdf5 import import_h5py, open_hdf5
from qbhpc.io.matlab import write_matlab
from qbhpc.io.numpy_files import write_npz
from qbhpc.io.reading import Unreadable, check_version, reading, require
from qbhpc.io.rom_terms import version_2_arrays, version_2_fields
from qbhpc.io.sources import open_file
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.files import atomically, check_writable
from qbhpc.systems.reduced import ReducedModel, is_quadratic_bilinear


def check_rom_path(path: str | Path) -> None:
    """Refuse, before any work is done, a path that `save_rom` would refuse after it."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat", ".h5", ".hdf5"):
        raise InputError(f"cannot write {path}: the name must end in .npz, .mat or .h5.")
    if suffix in (".h5", ".hdf5"):
        import_h5py(path)
    check_writable(path)


def save_rom(rom: ReducedModel, path: str | Path) -> None:
    """Write a reduced model as .npz, .mat or .h5, by the path's suffix. Not collective: call it on one rank."""
    check_rom_path(path)
    arrays: dict[str, Any] = {name: getattr(rom, name) for name in "AHNBCD"}
    if rom.singular_values is not None:
        arrays["singular_values"] = rom.singular_values
    version = 1 if is_quadratic_bilinear(rom) else 2
    arrays.update({} if version == 1 else version_2_arrays(rom))
    arrays.update(format_version=version, provenance=json.dumps(rom.provenance))
    suffix = Path(path).suffix.lower()
    with atomically(path) as scratch:
        if suffix == ".npz":
            write_npz(scratch, arrays)
        elif suffix == ".mat":
            # MATLAB's pages are N(:, :, k).
            write_matlab(scratch, {**arrays, "N": np.moveaxis(rom.N, 0, 2), "format_version": float(version)})
        else:
            with open_hdf5(scratch, "w") as file:
                file.update(
                    {name: np.bytes_(value) if isinstance(value, str) else value for name, value in arrays.items()}
                )


def load_rom(path: str | Path) -> ReducedModel:
    """Read a reduced model that `save_rom` or the reduce command wrote. Not collective."""
    with reading(path):
        form, variables = open_file(Path(path))
        version = check_version(variables["format_version"]()) if "format_version" in variables else 1
        arrays: dict[str, Any] = {name: variables[name]() if name in variables else None for name in "AHNBCD"}
        missing = [name for name, array in arrays.items() if not isinstance(array, np.ndarray)]
        if missing:
            raise Unreadable(
                f"it is not a reduced model, which has the dense arrays A, H, N, B, C and D: it lacks "
                f"{', '.join(missing)}. Name a file that the reduce command wrote."
            )
        if form == "mat":
            arrays["N"] = np.moveaxis(np.atleast_3d(arrays["N"]), 2, 0)
        if version == 2:
            order, inputs = np.shape(arrays["B"])
            arrays.update(version_2_fields(variables, order, inputs, len(arrays["C"])))
        sigma = np.ravel(variables["singular_values"]()).astype(float) if "singular_values" in variables else None
        provenance = json.loads(variables["provenance"]()) if "provenance" in variables else {}
        require(isinstance(provenance, dict), "its provenance is not a JSON object")
    return ReducedModel(**arrays, singular_values=sigma, provenance=provenance)
