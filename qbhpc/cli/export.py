"""The steps of `python -m qbhpc.export`."""

import argparse

from qbhpc.cli.parsing import Parser
from qbhpc.cli.progress import say
from qbhpc.cli.system_arguments import add_system_arguments, check_not_input, open_system
from qbhpc.io.export import FORMATS, check_export_path, save_system


def make_parser(description: str | None) -> Parser:
    parser = Parser("export", description)
    add_system_arguments(parser, partition=False)
    group = parser.add_argument_group("results")
    text = "NAME.h5 (the parallel format), NAME.mat, NAME.npz, or a folder for MatrixMarket files"
    group.add_argument("--output", metavar="PATH", required=True, help=text)
    text = f"{', '.join(FORMATS)}; the last two are folders (default: by the suffix of PATH)"
    group.add_argument("--format", choices=FORMATS, metavar="NAME", help=text)
    return parser


def run(options: argparse.Namespace) -> None:
    # PETSc must have its options before anything imports it.
    from mpi4py import MPI

    from qbhpc.runtime.collective import on_root
    from qbhpc.runtime.monitor import monitored, phase

    comm = MPI.COMM_WORLD
    on_root(comm, check_not_input, options, options.output)
    format = on_root(comm, check_export_path, options.output, options.format)
    with monitored(comm), open_system(options) as system, phase("writing"):
        save_system(system, options.output, format=format)
    if comm.rank == 0:
        sizes = f"{system.n:,} states, {system.inputs} input(s) and {system.outputs} output(s)"
        say(f"{system.name}: {sizes} written to {options.output} ({format})")
