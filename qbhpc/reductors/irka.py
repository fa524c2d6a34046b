"""Linear IRKA: tangential interpolation at the mirror images of the reduced model's own poles."""

from collections.abc import Sequence
from typing import Any

from qbhpc.gramians.goal import DEFAULT_ACCURACY, DEFAULT_MAX_ITERATIONS, Goal
from qbhpc.gramians.trajectories import Training
from qbhpc.lyapunov.limits import DEFAULT_MAX_STEPS
from qbhpc.reductors.pole_iteration import linear_part
from qbhpc.reductors.reduction import Reduction, conclude
from qbhpc.reductors.tqb_irka import settled_bases
from qbhpc.runtime.monitor import monitored
from qbhpc.simulation.experiments import Experiments
from qbhpc.solvers.options import SolverOptions
from qbhpc.systems.expansion import expansion
from qbhpc.systems.qbsystem import QBSystem, ordinary


def irka(
    system: QBSystem,
    order: int | None = None,
    *,
    shift: float | None = None,
    accuracy: float = DEFAULT_ACCURACY,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
    max_steps: int = DEFAULT_MAX_STEPS,
    solver: SolverOptions | None = None,
    inputs: Sequence[Any] = (),
    t_end: float | None = None,
) -> Reduction:
    """Reduce so that the linear part meets the conditions for the least H2 error. Collective.

    H and N_k are projected too, but have no say in the bases. The arguments are those of `tqb_irka`.
    """
    full = ordinary(system, "IRKA")
    goal = Goal(order, accuracy=accuracy)
    training = Training(Experiments.of(full, inputs, t_end, solver))
    with monitored(full.comm), expansion(full, 2) as quadratic:
        linear = linear_part(quadratic)
        V, W, options, details = settled_bases("IRKA", linear, goal, shift, max_iterations, max_steps, solver)
        return conclude(training, V, W, "irka", options, details)
