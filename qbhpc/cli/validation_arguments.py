"""The arguments of `reduce` that simulate the result or search for it, and its plot."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING

from qbhpc.cli.input_arguments import add_input_arguments, check_input_arguments, end_time, own_inputs, read_signals
from qbhpc.cli.solver_arguments import solver_options
from qbhpc.runtime.errors import InputError
from qbhpc.validation.target import DEFAULT_MAX_ORDER, check_target

if TYPE_CHECKING:
    from qbhpc.reductors.reduction import Reduction
    from qbhpc.systems.qbsystem import QBSystem


def add_validation_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("validation by simulation")
    group.add_argument(
        "--target-error",
        type=float,
        metavar="E",
        help="search the order and the scaling for the smallest stable model with this relative output error",
    )
    group.add_argument(
        "--max-order", type=int, metavar="R", help=f"where the search ends (default: {DEFAULT_MAX_ORDER})"
    )
    add_input_arguments(group, "Repeat it for several tests. Without --target-error it only reports the errors")
    group.add_argument(
        "--check-input",
        nargs="+",
        action="append",
        metavar="EXPR",
        help="like --input, but only reported: an independent check of the search",
    )
    group.add_argument("--plot", metavar="FILE", help="singular values, convergence and responses: .png, .pdf or .svg")


def check_validation_arguments(options: argparse.Namespace) -> None:
    """Refuse bad values before a large system is read. Collective."""
    from mpi4py import MPI

    from qbhpc.runtime.collective import on_root

    if options.target_error is not None:
        options.max_order = DEFAULT_MAX_ORDER if options.max_order is None else options.max_order
        check_target(options.target_error, options.max_order)
        if options.order is not None or options.tol is not None:
            raise InputError("--target-error chooses the order, so leave out --order and --tol. --max-order limits it.")
        if options.method != "bt":
            raise InputError(f"--target-error searches with --method bt. To test {options.method}, give --input alone.")
        if getattr(options, "checkpoint", None) is not None:
            raise InputError("a search for --target-error cannot be resumed. Leave out --checkpoint, or give --order.")
    elif options.max_order is not None:
        raise InputError("--max-order limits the search of --target-error. Without one, give --order.")
    if _simulates(options):
        on_root(MPI.COMM_WORLD, check_input_arguments, options)
    if options.plot is not None:
        from qbhpc.validation.plots import check_plot_path

        on_root(MPI.COMM_WORLD, check_plot_path, options.plot)


def _simulates(options: argparse.Namespace) -> bool:
    return any(value is not None for value in (options.target_error, options.input, options.check_input, options.t_end))


def reduce_and_validate(
    system: "QBSystem",
    options: argparse.Namespace,
    method: Callable[..., "Reduction"],
    save: Callable[["Reduction"], None],
) -> "Reduction":
    """Search for the target error, or call `method` and test its model on any inputs given. Collective."""
    if not _simulates(options):
        return method(system, options)
    from qbhpc.runtime.collective import collectively
    from qbhpc.simulation.experiments import Experiments, schedules_for
    from qbhpc.simulation.schedule import DEFAULT_RTOL
    from qbhpc.systems.qbsystem import unwrap
    from qbhpc.validation.cases import cases_for, validated
    from qbhpc.validation.target_error import reduce_to_error

    with collectively(system.comm):
        only_checks = options.target_error is None and options.check_input
        groups = options.input or ([] if only_checks else own_inputs(options.model))
        tests, checks = (read_signals(g, system.inputs, options.model) for g in (groups, options.check_input or []))
    t_end, solver = end_time(options, tests + checks, options.model), solver_options(options)
    if options.target_error is not None:
        return reduce_to_error(
            system,
            options.target_error,
            tests,
            t_end,
            check_inputs=checks,
            max_order=options.max_order,
            shift=options.shift,
            scaling=options.scaling,
            accuracy=options.accuracy,
            max_steps=options.max_steps,
            solver=solver,
        )
    full = unwrap(system)
    given, further = (schedules_for(full, signals, t_end) for signals in (tests, checks))
    experiments = Experiments(full, given, solver)
    result = method(system, options, experiments)
    # A simulation that fails must not cost the model.
    save(result)
    cases = cases_for(experiments, given, not full.needs_sampling) + cases_for(experiments, further, True)
    return validated(full, result, cases, DEFAULT_RTOL)


def write_plot(options: argparse.Namespace, system: "QBSystem", result: "Reduction") -> None:
    """Collective."""
    if options.plot is not None:
        from qbhpc.runtime.collective import collectively
        from qbhpc.validation.plots import plot_reduction

        with collectively(system.comm):
            if system.comm.rank == 0:
                plot_reduction(result, options.plot)
