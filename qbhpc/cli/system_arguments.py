"""The arguments that name a full system, for all commands. Imports no MPI until a system is opened."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbhpc.io.mapping import split_assignments
from qbhpc.models.catalogue import MODELS, builtin_model
from qbhpc.runtime.errors import InputError

if TYPE_CHECKING:
    from qbhpc.systems.qbsystem import QBSystem


class _InputAction(argparse.Action):
    """Keeps an INPUT that came with --map."""

    def __call__(self, parser: Any, options: Any, word: Any, flag: Any = None) -> None:
        if word is not None and options.system is not None:
            parser.error(f"--map takes PART=EXPR, such as E=M, not {options.system!r}")
        options.system = options.system if word is None else word


class _MapAction(argparse.Action):
    """Collects the assignments. argparse would count an INPUT that follows them as one more."""

    def __call__(self, parser: Any, options: Any, words: Any, flag: Any = None) -> None:
        positional = any(action.dest == "system" and not action.option_strings for action in parser._actions)
        if positional and len(words) > 1 and "=" not in words[-1] and options.system is None:
            *words, options.system = words
        options.map = [*(options.map or []), *words]


def add_system_arguments(parser: argparse.ArgumentParser, flag: str | None = None, partition: bool = True) -> None:
    """The system's file is the positional INPUT, or the value of `flag`; either way it is `options.system`."""
    group = parser.add_argument_group("the full system")
    text = "a .mat, .npz, .h5 or PETSc file, or a folder of A.mtx, B.mtx, C.mtx and optionally E, D, H, N1, ..."
    if flag is None:
        group.add_argument("system", metavar="INPUT", nargs="?", action=_InputAction, help=text)
    else:
        group.add_argument(flag, dest="system", metavar="INPUT", help=text)
    text = "which of the file's variables are which parts: E=M C=Cv 'A=-(A+L1)' B=B.T constant=K H=none"
    group.add_argument("--map", nargs="+", action=_MapAction, metavar="PART=EXPR", help=text)
    parser.set_defaults(partition="auto" if partition else "never")
    if partition:
        text = "renumber a file's states internally for the split over ranks: auto (default), always or never"
        group.add_argument("--partition", choices=("auto", "always", "never"), metavar="WHEN", help=text)
    group.add_argument("--model", choices=list(MODELS), metavar="NAME", help="built in: " + ", ".join(MODELS))
    group.add_argument("--grid", type=int, metavar="K", help="the model's points on an axis")
    group.add_argument("--dim", type=int, metavar="D", help="the dimension of burgers: 1, 2 (default) or 3")


def names_a_system(options: argparse.Namespace) -> bool:
    return options.system is not None or options.model is not None


def check_not_input(options: argparse.Namespace, output: str) -> None:
    if options.system is not None and Path(output).resolve() == Path(options.system).resolve():
        raise InputError(f"cannot write {output}: it is the input. Choose another path.")


def open_system(options: argparse.Namespace) -> "QBSystem":
    """The system that the arguments name, for the caller to destroy. Collective."""
    from qbhpc.runtime.monitor import phase

    if (options.system is None) == (options.model is None):
        raise InputError("name one system: either a file or folder, or --model NAME.")
    if options.model is not None:
        if options.map:
            raise InputError("--map belongs to a system read from a file. Name the file.")
        with phase("assembly"):
            return builtin_model(options.model, grid=options.grid, dim=options.dim)
    if options.grid is not None or options.dim is not None:
        raise InputError("--grid and --dim belong to --model, not to a system read from a file.")
    from qbhpc.io.system import load_system

    with phase("reading"):
        return load_system(options.system, mapping=split_assignments(options.map or []), partition=options.partition)
