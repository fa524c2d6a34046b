"""Choosing the order and the scaling by simulation, since the method has no error bound."""

import math
from collections.abc import Sequence
from typing import Any

from qbhpc.gramians.assessment import Assessment
from qbhpc.gramians.goal import DEFAULT_ACCURACY, Goal
from qbhpc.gramians.trajectories import Training
from qbhpc.gramians.truncated import TruncatedGramians
from qbhpc.lyapunov.cycles import shift_cycles
from qbhpc.lyapunov.limits import DEFAULT_MAX_STEPS
from qbhpc.reductors.balancing import truncate
from qbhpc.reductors.projection import biorthogonalise
from qbhpc.reductors.reduction import Reduction
from qbhpc.reductors.sampling import reduced_model
from qbhpc.runtime.errors import InputError, NumericalError
from qbhpc.runtime.monitor import monitored, phase, progress
from qbhpc.simulation.experiments import Experiments, schedules_for
from qbhpc.simulation.schedule import DEFAULT_RTOL
from qbhpc.solvers.options import SolverOptions
from qbhpc.systems.expansion import expansion
from qbhpc.systems.qbsystem import QBSystem, unwrap
from qbhpc.systems.reduced import ReducedModel, leading
from qbhpc.validation.candidates import Trial, try_models
from qbhpc.validation.cases import Case, cases_for, validated
from qbhpc.validation.target import DEFAULT_MAX_ORDER, check_target

# The Gramians are made accurate for this many more orders at a time, as high orders cost most.
_STAGE = 20
_DECADES = 5
# The scan integrates coarsely, so a model this near the target gets the exact test too.
_MARGIN = 1.2


def reduce_to_error(
    system: QBSystem,
    target_error: float,
    inputs: Sequence[Any],
    t_end: float | None = None,
    *,
    check_inputs: Sequence[Any] = (),
    max_order: int = DEFAULT_MAX_ORDER,
    shift: float | None = None,
    scaling: float | None = None,
    accuracy: float = DEFAULT_ACCURACY,
    max_steps: int = DEFAULT_MAX_STEPS,
    solver: SolverOptions | None = None,
) -> Reduction:
    """The smallest stable balanced truncation whose outputs are within `target_error` for `inputs`. Collective.

    The error is each output's relative 2-norm over 201 times, and holds for these inputs only. If no
    model up to `max_order` meets it, the NumericalError gives the best. `report["validation"]` has the errors.

    inputs: a list of tests, each as `simulate_system` takes it. `t_end` may be left out for CSV files.
    check_inputs: further tests, which are reported but have no part in the choice.
    scaling: fixes γ, which is otherwise searched. The other options are those of `balanced_truncation`.
    """
    full = unwrap(system)
    check_target(target_error, max_order)
    Goal(scaling=1.0 if scaling is None else scaling, accuracy=accuracy)
    tests, checks = schedules_for(full, inputs, t_end), schedules_for(full, check_inputs, t_end)
    if not tests:
        raise InputError("a target error needs at least one input to be measured on.")
    rtol = min(DEFAULT_RTOL, 1e-4 * target_error)
    with monitored(full.comm):
        training = Training(experiments := Experiments(full, tests, solver, rtol))
        with expansion(full, 3) as expanded, shift_cycles(expanded, shift, solver, accuracy, max_steps) as cycles:
            if full.needs_sampling:
                training.learn(tests)
            cases = cases_for(experiments, tests, False) + cases_for(experiments, checks, True)
            gramians = TruncatedGramians(expanded, cycles)
            search = _Search(training, gramians, cases[: len(tests)], target_error, rtol, accuracy)
            goal, assessment = search.run(search.scalings() if scaling is None else [scaling], max_order)
            details = {**gramians.summary(), "search": search.summary()}
        options = {"shift": cycles.solver.pencil.shift, "target_error": target_error, "max_order": max_order}
        result = truncate(training, assessment, goal, "bt", options, details)
        return validated(full, result, cases, rtol, target_error)


class _Search:
    """Tries every order from 1 upwards, because the error does not fall steadily. Collective."""

    def __init__(
        self,
        training: Training,
        gramians: TruncatedGramians,
        cases: list[Case],
        target: float,
        rtol: float,
        accuracy: float,
    ) -> None:
        self._gramians, self._system, self._accuracy = gramians, gramians.system, accuracy
        self._training = training
        self._target, self._rtol, self._highest = target, rtol, 0
        # The strongest input is the likeliest to fail a model, which then needs no other.
        self._cases = sorted(cases, key=lambda case: -case.schedule.peaks.max())
        self._trials: list[Trial] = []

    def scalings(self) -> list[float]:
        """Two to a decade, downwards from the size of the inputs, so that their units do not matter."""
        if self._system.is_linear:
            return [1.0]
        top = math.ceil(math.log10(self._cases[0].schedule.peaks.max()))
        below = (float(f"{digit}e{power}") for power in range(top - 1, top - 1 - _DECADES, -1) for digit in (3, 1))
        return [float(f"1e{top}"), *below]

    def run(self, scalings: list[float], max_order: int) -> tuple[Goal, Assessment]:
        for first in range(1, max_order + 1, _STAGE):
            last = min(first + _STAGE - 1, max_order)
            self._gramians.converge(self._goal(last, scalings[len(scalings) // 3]))
            with phase("projection"):
                largest = {scaling: self._largest(self._goal(last, scaling)) for scaling in scalings}
            orders = range(first, max((rom.order for rom in largest.values() if rom), default=0) + 1)
            pending = iter(orders)
            while promising := self._scan(largest, pending, max_order):
                for trial in promising:
                    goal = self._goal(trial.order, trial.scaling)
                    assessment = self._gramians.converge(goal)
                    if self._confirms(assessment, trial):
                        return goal, assessment
            if last not in orders:
                break
        raise self._failure(max_order)

    def summary(self) -> list[dict[str, Any]]:
        """Each stable model that improved on all before it."""
        records: list[Trial] = []
        for trial in sorted(self._trials, key=lambda trial: (trial.order, trial.error)):
            if trial.stable and trial.error < (records[-1].error if records else math.inf):
                records.append(trial)
        return [{"order": trial.order, "scaling": trial.scaling, "error": trial.error} for trial in records]

    def _goal(self, order: int, scaling: float) -> Goal:
        return Goal(order, None, scaling, self._accuracy)

    def _largest(self, goal: Goal) -> ReducedModel | None:
        assessment = self._gramians.assess(goal)
        return (
            reduced_model(self._training, *assessment.hankel.bases(assessment.order), True)[0]
            if assessment.order
            else None
        )

    def _best(self, stable: bool) -> Trial | None:
        return min((trial for trial in self._trials if trial.stable == stable and trial.error < math.inf), default=None)

    def _scan(self, largest: dict[float, ReducedModel | None], orders: Any, max_order: int) -> list[Trial]:
        """Go on to the next order at which stable models seem to meet the target, and return those."""
        with phase("search"):
            for order in orders:
                models = {
                    scaling: leading(rom, order) for scaling, rom in largest.items() if rom and rom.order >= order
                }
                best = self._best(stable=True)
                bound = max(best.error, _MARGIN * self._target) if best else math.inf
                trials = try_models(self._system.comm, models, self._cases, 10 * self._rtol, bound)
                self._trials += trials
                self._highest, record = order, self._best(stable=True)
                if record is not None and record != best:
                    message = f"order {order}: error {record.error:.1e} with scaling {record.scaling:g}"
                    progress(message, order / max_order)
                if promising := [trial for trial in trials if trial.stable and trial.error <= _MARGIN * self._target]:
                    return promising
        return []

    def _confirms(self, assessment: Assessment, trial: Trial) -> bool:
        """Test the very model that would be returned."""
        self._trials.remove(trial)
        if assessment.order < trial.order:
            return False
        V, W = assessment.hankel.bases(trial.order)
        rom = reduced_model(self._training, V, biorthogonalise(self._system, V, W))[0]
        (exact,) = try_models(self._system.comm, {trial.scaling: rom}, self._cases, self._rtol, math.inf)
        self._trials.append(exact)
        return exact.stable and exact.error <= self._target

    def _failure(self, max_order: int) -> NumericalError:
        best, unstable = self._best(stable=True), self._best(stable=False)
        text = f"no stable model up to order {self._highest} meets the target error {self._target:g}. "
        if best is None:
            text += "Every stable one, if there is any, blows up. "
        else:
            text += f"The best has the error {best.error:.2e}: --order {best.order} --scaling {best.scaling:g}. "
        if unstable is not None and unstable.error <= self._target:
            text += (
                f"One that is not stable at the origin has {unstable.error:.2e}: "
                f"--order {unstable.order} --scaling {unstable.scaling:g}. "
            )
        if self._highest < max_order:
            return NumericalError(text + "No more singular values stand above round-off, so relax the target.")
        return NumericalError(text + "Raise --max-order, or relax the target.")
