"""The arguments that steer the shifted solves."""

import argparse
import re

from qbhpc.solvers.options import LYAPUNOV_SOLVERS, SolverOptions


def add_solver_arguments(parser: argparse.ArgumentParser, gramians: bool = False) -> None:
    group = parser.add_argument_group("shifted solves")
    group.add_argument(
        "--solver",
        choices=("auto", "direct", "iterative"),
        default="auto",
        help="default: auto, by the estimated fill",
    )
    group.add_argument(
        "--groups",
        type=int,
        metavar="G",
        help="solver groups; 1 is fully distributed (default: as many as fit)",
    )
    group.add_argument(
        "--memory", type=_size, metavar="SIZE", help="a rank's budget for factorisations, such as 500M or 4G"
    )
    if gramians:
        group.add_argument(
            "--lyapunov",
            choices=LYAPUNOV_SOLVERS,
            help="how the Gramians' equations are solved (default: auto, which is projection where that is safe)",
        )
    parser.set_defaults(lyapunov="auto")


def solver_options(options: argparse.Namespace) -> SolverOptions:
    return SolverOptions(kind=options.solver, groups=options.groups, memory=options.memory, lyapunov=options.lyapunov)


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d{1,15}(?:\.\d*)?|\.\d+) ?([KMGT])(?:I?B)?", text.strip().upper())
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size with a unit, such as 500M or 4G")
    return int(float(match[1]) * 1024 ** (1 + "KMGT".index(match[2])))
