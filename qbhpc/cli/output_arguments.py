"""The arguments that say where a reduction's results go, and writing them."""

import argparse
import json
from typing import TYPE_CHECKING

from qbhpc.io.rom import check_rom_path, save_rom
from qbhpc.runtime.files import atomically, check_writable

if TYPE_CHECKING:
    from qbhpc.reductors.reduction import Reduction
    from qbhpc.systems.qbsystem import QBSystem


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--output", metavar="FILE", help="the reduced model (default: <system's name>-rom.npz)")
    group.add_argument("--report", metavar="FILE.json", help="sizes, residuals, singular values, time and memory")


def check_outputs(options: argparse.Namespace, name: str | None = None) -> None:
    """Refuse paths that cannot be written. The system's `name` settles the default. Collective."""
    from mpi4py import MPI

    from qbhpc.runtime.collective import on_root

    if options.output is None and name is not None:
        options.output = f"{name}-rom.npz"
    for path, check in ((options.output, check_rom_path), (options.report, check_writable)):
        if path is not None:
            on_root(MPI.COMM_WORLD, check, path)


def write_outputs(options: argparse.Namespace, system: "QBSystem", result: "Reduction") -> None:
    """Collective."""
    from qbhpc.runtime.collective import on_root

    on_root(system.comm, save_rom, result.rom, options.output)
    if options.report is not None:
        on_root(system.comm, _write_report, result, options.report)


def _write_report(result: "Reduction", path: str) -> None:
    with atomically(path) as scratch:
        scratch.write_text(json.dumps(result.report, indent=1, allow_nan=False) + "\n")
