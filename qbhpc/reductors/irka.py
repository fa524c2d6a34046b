"""Linear IRKA: tangential interpolation at the mirror images of the reduced model's own poles."""

from qbhpc.gramians.goal import DEFAULT_ACCURACY, DEFAULT_MAX_ITERATIONS, Goal
from qbhpc.lyapunov.limits import DEFAULT_MAX_STEPS
from qbhpc.reductors.pole_iteration import linear_part
from qbhpc.reductors.reduction import Reduction, conclude
from qbhpc.reductors.tqb_irka import settled_bases
from qbhpc.runtime.monitor import monitored
from qbhpc.solvers.options import SolverOptions
from qbhpc.systems.qbsystem import QBSystem, unwrap


def irka(
    system: QBSystem,
    order: int | None = None,
    *,
    shift: float | None = None,
    accuracy: float = DEFAULT_ACCURACY,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    max_steps: int = DEFAULT_MAX_STEPS,
    solver: SolverOptions | None = None,
) -> Reduction:
    """Reduce so that the linear part meets the conditions for the least H2 error. Collective.

    H and N_k are projected too, but have no say in the bases. The arguments are those of `tqb_irka`.
    """
    full = unwrap(system)
    goal = Goal(order, accuracy=accuracy)
    with monitored(full.comm):
        linear = linear_part(full)
        V, W, options, details = settled_bases("IRKA", linear, goal, shift, max_iterations, max_steps, solver)
        return conclude(full, V, W, "irka", options, details)
