"""`reduce --dry-run`: everything that can refuse a system before the long work, and a memory estimate."""

import argparse

from qbhpc.cli.solver_arguments import solver_options
from qbhpc.cli.summary import describe_system
from qbhpc.gramians.goal import DEFAULT_ACCURACY, DEFAULT_ORDER
from qbhpc.lyapunov.cycles import shift_cycles
from qbhpc.lyapunov.limits import DEFAULT_MAX_STEPS
from qbhpc.reductors.reduction import sizes_of
from qbhpc.reductors.sizing import estimate_memory
from qbhpc.runtime.collective import maximum
from qbhpc.runtime.monitor import monitored
from qbhpc.systems.expansion import expansion
from qbhpc.systems.full import FullSystem


def dry_run(system: FullSystem, options: argparse.Namespace) -> str:
    """The text to print. Collective."""
    comm, solver = system.comm, solver_options(options)
    with (
        monitored(comm) as monitor,
        expansion(system, 3) as expanded,
        shift_cycles(expanded, options.shift, solver, DEFAULT_ACCURACY, DEFAULT_MAX_STEPS) as cycles,
    ):
        idle = int(maximum(comm, monitor.idle_memory))
        estimate, plan = (
            estimate_memory(expanded, cycles, options.order or DEFAULT_ORDER, idle),
            cycles.solver.summary(),
        )
    slowest, fastest = abs(cycles.spectrum.slowest), abs(cycles.spectrum.fastest)
    lines = [
        f"{system.name}: {system.n:,} states, {system.inputs} input(s), {system.outputs} output(s). No fault found.",
        f"  eigenvalues        from about {slowest:.2g} to {fastest:.2g} in magnitude",
        f"  shifted solves     {plan['kind']}, {plan['groups']} group(s), {estimate.per_shift / 1e6:,.0f} MB a shift",
        "  memory a rank      for --method bt; rough, so ask for twice as much",
    ]
    lines[1:1] = describe_system(sizes_of(system))
    for ranks in sorted({comm.size, 1, 4, 16, 64, 256}):
        mark = "  (this run)" * (ranks == comm.size)
        lines.append(f"    {ranks:>5} rank(s) {estimate.per_rank(ranks) / 1e6:>9,.0f} MB{mark}")
    return "\n".join(lines)
