"""The methods that are built from simulations, at an order that the user gives."""

from collections.abc import Sequence
from typing import Any

from qbhpc.gramians.goal import DEFAULT_ACCURACY, Goal
from qbhpc.gramians.trajectories import Training
from qbhpc.lyapunov.limits import DEFAULT_MAX_STEPS
from qbhpc.reductors.families import truncated_on_demand
from qbhpc.reductors.pod import PODFamily
from qbhpc.reductors.reduction import Reduction
from qbhpc.reductors.trajectories import TrajectoryFamily
from qbhpc.runtime.monitor import monitored
from qbhpc.solvers.options import SolverOptions
from qbhpc.systems.qbsystem import QBSystem, unwrap
from qbhpc.validation.candidates import Examiner, model_of
from qbhpc.validation.cases import validated
from qbhpc.validation.syllabus import HELD_OUT, Syllabus


def balance_trajectories(
    system: QBSystem,
    order: int | None = None,
    *,
    inputs: Sequence[Any] = (),
    input_range: Any = None,
    t_end: float | None = None,
    check_inputs: Sequence[Any] = (),
    tol: float | None = None,
    solver: SolverOptions | None = None,
) -> Reduction:
    """Reduce by balancing Gramians that are taken along simulations. A need not be stable. Collective.

    order, tol: keep this many singular values, or those above tol·σ₁. The default is order 20.
    inputs: a list of tests to build the model from, each as `simulate_system` takes it.
    input_range: (low, high) for each input. Signals within it are made up, to build the model and to judge it.
    check_inputs: further tests, on which the error is only reported.
    """
    goal = Goal(order, tol)
    return _trained(True, goal, Syllabus(unwrap(system, solver), inputs, check_inputs, input_range, t_end, solver))


def pod(
    system: QBSystem,
    order: int | None = None,
    *,
    inputs: Sequence[Any] = (),
    input_range: Any = None,
    t_end: float | None = None,
    check_inputs: Sequence[Any] = (),
    tol: float | None = None,
    solver: SolverOptions | None = None,
) -> Reduction:
    """Reduce by POD-Galerkin, with Vᵀ E V = I. Collective. The arguments are those of `balance_trajectories`."""
    goal = Goal(order, tol)
    return _trained(False, goal, Syllabus(unwrap(system, solver), inputs, check_inputs, input_range, t_end, solver))


def _trained(balanced: bool, goal: Goal, syllabus: Syllabus) -> Reduction:
    syllabus.require_inputs("a model from simulations")
    experiments, system = syllabus.experiments, syllabus.experiments.system
    with (
        monitored(system.comm),
        truncated_on_demand(system, None, experiments.options, DEFAULT_ACCURACY, DEFAULT_MAX_STEPS) as truncated,
    ):
        training = Training(experiments, adjoint=balanced)
        syllabus.start(training)
        family = TrajectoryFamily(training, truncated) if balanced else PODFamily(training)
        sigma = family.singular_values(0.0)
        order = goal.wanted(sigma)
        variant, *others = family.variants(order)
        held_out = syllabus.unseen(training, HELD_OUT if syllabus.has_range or others else 0)
        cases = syllabus.cases([*experiments.schedules, *held_out], training.runs, independent=not others)
        if others:
            models = {one: rom for one in (variant, *others) if (rom := model_of(family, training, order, one))}
            trials = Examiner(system.comm, cases, experiments.rtol).trials(models)
            variant = trials[0].variant if trials else variant
        # Only an order that was asked for is worth a warning if there are fewer states.
        order = goal.order or max(1, min(order, len(family.singular_values(variant))))
        result = family.reduction(order, variant, {"order": goal.order, "tol": goal.tol}, {})
        cases += syllabus.cases(syllabus.checks, training.runs, independent=True)
        return validated(experiments, result, cases, syllabus.ranges if held_out else None)
