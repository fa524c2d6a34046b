"""The steps of `python -m qbhpc.reduce`."""

import argparse
from functools import partial

from qbhpc.cli.checkpoint_arguments import add_checkpoint_arguments, check_checkpoint_arguments, checkpoints
from qbhpc.cli.method_arguments import add_method_arguments, check_method_arguments, run_method
from qbhpc.cli.output_arguments import add_output_arguments, check_outputs, write_outputs
from qbhpc.cli.parsing import Parser
from qbhpc.cli.progress import say
from qbhpc.cli.solver_arguments import add_solver_arguments
from qbhpc.cli.summary import summarise
from qbhpc.cli.system_arguments import add_system_arguments, names_a_system, open_system
from qbhpc.cli.validation_arguments import (
    add_validation_arguments,
    check_validation_arguments,
    reduce_and_validate,
    write_plot,
)


def make_parser(description: str | None) -> Parser:
    parser = Parser("reduce", description)
    add_system_arguments(parser)
    add_method_arguments(parser)
    add_validation_arguments(parser)
    add_output_arguments(parser)
    add_solver_arguments(parser)
    add_checkpoint_arguments(parser)
    return parser


def run(options: argparse.Namespace) -> None:
    # PETSc must have its options before anything imports it.
    from mpi4py import MPI

    from qbhpc.cli.dry_run import dry_run
    from qbhpc.runtime.monitor import monitored
    from qbhpc.systems.qbsystem import unwrap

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
            text = dry_run(unwrap(system), options)
            return say(text) if speaks else None
        with checkpoints(options, system):
            result = reduce_and_validate(system, options, run_method, partial(write_outputs, options, system))
        write_outputs(options, system, result)
        write_plot(options, system, result)
    if speaks:
        say(summarise(result.report, options.output))
