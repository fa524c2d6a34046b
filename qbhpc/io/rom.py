"""Reduced models on disk. Needs neither MPI nor PETSc."""

import json
from pathlib import Path

import numpy as np

from qbhpc.runtime.errors import InputError
from qbhpc.runtime.files import atomically, check_writable
from qbhpc.systems.reduced import ReducedModel

FORMAT_VERSION = 1


def check_rom_path(path: str | Path) -> None:
    """Refuse, before any work is done, a path that `save_rom` would refuse after it."""
    if Path(path).suffix != ".npz":
        raise InputError(f"cannot write {path}: a reduced model's name must end in .npz.")
    check_writable(path)


def save_rom(rom: ReducedModel, path: str | Path) -> None:
    """Write a reduced model. Not collective: call it on one rank."""
    check_rom_path(path)
    arrays = {name: getattr(rom, name) for name in "AHNBCD"}
    if rom.singular_values is not None:
        arrays["singular_values"] = rom.singular_values
    with atomically(path) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, provenance=json.dumps(rom.provenance), **arrays)


def load_rom(path: str | Path) -> ReducedModel:
    """Read a reduced model. Not collective."""
    with np.load(path, allow_pickle=False) as file:
        arrays = {name: file[name] for name in (*"AHNBCD", "singular_values") if name in file}
        return ReducedModel(**arrays, provenance=json.loads(str(file["provenance"])))
