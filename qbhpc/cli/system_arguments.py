"""The arguments that name a full system, for all commands. Imports no MPI until a system is opened."""

import argparse
from typing import TYPE_CHECKING

from qbhpc.models.catalogue import MODELS, builtin_model
from qbhpc.runtime.errors import InputError

if TYPE_CHECKING:
    from qbhpc.systems.qbsystem import QBSystem


def add_system_arguments(parser: argparse.ArgumentParser, flag: str | None = None) -> None:
    """The system's file is the positional INPUT, or the value of `flag`; either way it is `options.system`."""
    group = parser.add_argument_group("the full system")
    text = "a folder of A.mtx, B.mtx, C.mtx and optionally E.mtx, D.mtx, H.mtx, N1.mtx, ..."
    if flag is None:
        group.add_argument("system", metavar="INPUT", nargs="?", help=text)
    else:
        group.add_argument(flag, dest="system", metavar="INPUT", help=text)
    group.add_argument("--model", choices=list(MODELS), metavar="NAME", help="built in: " + ", ".join(MODELS))
    group.add_argument("--grid", type=int, metavar="K", help="the model's points on an axis")
    group.add_argument("--dim", type=int, metavar="D", help="the dimension of burgers: 1, 2 (default) or 3")


def names_a_system(options: argparse.Namespace) -> bool:
    return options.system is not None or options.model is not None


def open_system(options: argparse.Namespace) -> "QBSystem":
    """The system that the arguments name, for the caller to destroy. Collective."""
    from qbhpc.runtime.monitor import phase

    if (options.system is None) == (options.model is None):
        raise InputError("name one system: either a file or folder, or --model NAME.")
    if options.model is not None:
        with phase("assembly"):
            return builtin_model(options.model, grid=options.grid, dim=options.dim)
    if options.grid is not None or options.dim is not None:
        raise InputError("--grid and --dim belong to --model, not to a system read from a file.")
    from qbhpc.io.system import load_system

    with phase("reading"):
        return load_system(options.system)
