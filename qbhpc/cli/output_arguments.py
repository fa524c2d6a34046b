"""The arguments that say where a reduction's results go, and writing them."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from qbhpc.cli.system_arguments import check_not_input
from qbhpc.io.bases import check_bases_path, save_bases
from qbhpc.io.rom import check_rom_path, save_rom
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.files import atomically, check_writable

if TYPE_CHECKING:
    from qbhpc.reductors.reduction import Reduction
    from qbhpc.systems.qbsystem import QBSystem


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("results")
    text = "the reduced model, as .npz, .mat or .h5 (default: <system's name>-rom.npz)"
    group.add_argument("--output", metavar="FILE", help=text)
    group.add_argument("--bases", metavar="FILE", help="the bases V and W, as .npz, .mat or .h5")
    group.add_argument("--report", metavar="FILE.json", help="sizes, residuals, singular values, time and memory")


def check_outputs(options: argparse.Namespace, name: str | None = None) -> None:
    """Refuse paths that cannot be written. The system's `name` settles the default. Collective."""
    from mpi4py import MPI

    from qbhpc.runtime.collective import on_root

    if options.output is None and name is not None:
        options.output = f"{name}-rom.npz"
    on_root(MPI.COMM_WORLD, _check_paths, options)


def _check_paths(options: argparse.Namespace) -> None:
    seen = set()
    checks = ((options.output, check_rom_path), (options.bases, check_bases_path), (options.report, check_writable))
    for path, check in checks:
        if path is not None:
            check_not_input(options, path)
            check(path)
            if Path(path).resolve() in seen:
                raise InputError(f"{path} is named for two of the results. Give each its own file.")
            seen.add(Path(path).resolve())


def write_outputs(options: argparse.Namespace, system: "QBSystem", result: "Reduction") -> None:
    """Collective."""
    from qbhpc.runtime.collective import on_root

    on_root(system.comm, save_rom, result.rom, options.output)
    if options.report is not None:
        on_root(system.comm, _write_report, result, options.report)
    if options.bases is not None:
        save_bases(system.comm, result.V, result.W, options.bases, result.x0, result.U)


def _write_report(result: "Reduction", path: str) -> None:
    with atomically(path) as scratch:
        scratch.write_text(json.dumps(result.report, indent=1, allow_nan=False) + "\n")
