"""The arguments that choose a reduction method, and calling it."""

import argparse
from typing import TYPE_CHECKING

from qbhpc.cli.solver_arguments import solver_options
from qbhpc.gramians.goal import DEFAULT_ACCURACY, DEFAULT_MAX_STEPS, DEFAULT_ORDER, Goal

if TYPE_CHECKING:
    from qbhpc.reductors.reduction import Reduction
    from qbhpc.systems.qbsystem import QBSystem


def add_method_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the reduction")
    group.add_argument("--method", choices=("bt",), default="bt", help="default: bt")
    size = group.add_mutually_exclusive_group()
    size.add_argument("--order", type=int, metavar="R", help=f"the reduced order (default: {DEFAULT_ORDER})")
    size.add_argument("--tol", type=float, metavar="T", help="keep the singular values above T times the first")
    group.add_argument(
        "--shift", type=float, metavar="S", help="use A - S E in the Gramians (default: 0, or the model's)"
    )
    group.add_argument("--scaling", type=float, metavar="G", help="the size of input to tune for (default: 1)")
    group.add_argument(
        "--accuracy",
        type=float,
        default=DEFAULT_ACCURACY,
        metavar="A",
        help="the relative error allowed in the retained singular values; larger is faster (default: %(default)g)",
    )
    group.add_argument(
        "--max-steps",
        type=int,
        default=DEFAULT_MAX_STEPS,
        metavar="K",
        help="ADI's step limit (default: %(default)d)",
    )


def check_method_arguments(options: argparse.Namespace) -> None:
    """Refuse bad values before a large system is read."""
    Goal(options.order, options.tol, _scaling(options), options.accuracy)
    solver_options(options)


def run_method(system: "QBSystem", options: argparse.Namespace) -> "Reduction":
    """Collective."""
    from qbhpc.reductors.balancing import balanced_truncation

    return balanced_truncation(
        system,
        options.order,
        tol=options.tol,
        shift=options.shift,
        scaling=_scaling(options),
        accuracy=options.accuracy,
        max_steps=options.max_steps,
        solver=solver_options(options),
    )


def _scaling(options: argparse.Namespace) -> float:
    return 1.0 if options.scaling is None else options.scaling
