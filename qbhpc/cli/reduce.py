"""The steps of `python -m qbhpc.reduce`."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qbhpc.cli.checkpoint_arguments import add_checkpoint_arguments, check_checkpoint_arguments, checkpoints
from qbhpc.cli.method_arguments import add_method_arguments, check_method_arguments
from qbhpc.cli.output_arguments import add_output_arguments, check_outputs, write_outputs
from qbhpc.cli.parsing import Parser
from qbhpc.cli.progress import say
from qbhpc.cli.solver_arguments import add_solver_arguments, solver_options
from qbhpc.cli.summary import summarise
from qbhpc.cli.system_arguments import add_system_arguments, names_a_system, open_system
from qbhpc.cli.validation_arguments import (
    add_validation_arguments,
    check_validation_arguments,
    reduce_and_validate,
    signal_arguments,
    write_plot,
)
from qbhpc.runtime.errors import NumericalError

if TYPE_CHECKING:
    from qbhpc.systems.qbsystem import QBSystem


def make_parser(description: str | None) -> Parser:
    parser = Parser("reduce", description)
    add_system_arguments(parser)
    add_method_arguments(parser)
    add_validation_arguments(parser)
    add_output_arguments(parser)
    add_solver_arguments(parser, gramians=True)
    add_checkpoint_arguments(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    # PETSc must have its options before anything imports it.
    from mpi4py import MPI

    from qbhpc.runtime.monitor import monitored

    speaks = MPI.COMM_WORLD.rank == 0
    check_method_arguments(options)
    check_validation_arguments(options)
    check_checkpoint_arguments(options)
    check_outputs(options)
    if not names_a_system(options):
        options.model = "chafee-infante"
        if speaks:
            say("No system named: reducing the paper's Chafee-Infante example. See --help for others.")
    with monitored(MPI.COMM_WORLD), open_system(options) as system:
        check_outputs(options, system.name)
        if options.dry_run:
            from qbhpc.cli.dry_run import dry_run
            from qbhpc.systems.qbsystem import unwrap

            text = dry_run(unwrap(system, solver_options(options)), options, signal_arguments(system, options))
            return say(text) if speaks else None
        try:
            with checkpoints(options, system):
                result = reduce_and_validate(system, options, partial(write_outputs, options, system))
        except NumericalError as error:
            _save_best_model(options, system, error)
            raise
        write_outputs(options, system, result)
        write_plot(options, system, result)
    if speaks:
        say(summarise(result.report, options.output))


def _save_best_model(options: argparse.Namespace, system: "QBSystem", error: NumericalError) -> None:
    """If a search has missed its target, write the results under names that say so. Collective."""
    best = getattr(error, "best", None)
    if best is not None:
        for name in ("output", "bases", "report", "plot"):
            if (path := getattr(options, name)) is not None:
                setattr(options, name, str(Path(path).with_stem(Path(path).stem + "-missed-target")))
        write_outputs(options, system, best)
        write_plot(options, system, best)
        worst = max(float(best.report[key] or 0) for key in ("training_error", "held_out_error"))
        raise NumericalError(
            f"{error}\nThe best model, of order {best.rom.order}, is in {options.output}. Its error is {worst:.2e}."
        )
