"""The search through one family of models for the smallest that meets a target error."""

import math
from collections.abc import Callable
from functools import partial

from qbhpc.gramians.trajectories import Training
from qbhpc.reductors.families import Family
from qbhpc.runtime.collective import each_shared
from qbhpc.runtime.monitor import phase, progress
from qbhpc.simulation.schedule import Schedule
from qbhpc.systems.reduced import ReducedModel, leading
from qbhpc.validation.candidates import Examiner, Trial, blows_up, error_of, model_of
from qbhpc.validation.cases import Case
from qbhpc.validation.syllabus import Syllabus

# The scan integrates this much more coarsely, so a model within the margin of the target gets the exact test too.
_SCAN_COARSENESS, _MARGIN = 10, 1.2
# A model must meet the target on so many made-up signals that it was not built from.
_JUDGES = 7
# And it must stay bounded on so many, for which the full system is not simulated.
_STRESS_TESTS = 126
# Of the signals that a model fails, the worst few join the training, until that has so many in all.
_LESSONS_A_ROUND, _MOST_LESSONS = 3, 40


class Search:
    """Tries every order from 1 upwards, because the error does not fall steadily. All methods are collective.

    `trials` has the models tried since the training last grew. `must_be_stable` is asked only when it matters.
    """

    def __init__(
        self, family: Family, training: Training, syllabus: Syllabus, target: float, must_be_stable: Callable[[], bool]
    ) -> None:
        self.family, self._training, self._syllabus = family, training, syllabus
        self._target, self._must_be_stable = target, must_be_stable
        self._comm, self._rtol = training.system.comm, training.experiments.rtol
        self.trials: list[Trial] = []
        self.highest, self.exhausted = 0, False
        # The given inputs are a fair test of a model that is not built from them, unless a whole range was asked for.
        self.makes_up = family.learns or syllabus.has_range

    def up_to(self, last: int, ceiling: float) -> Trial | None:
        """Go on to this order, and return the first model that meets the target.

        Of the others, only those with an error below `ceiling` are worth simulating to the end.
        """
        first = self.highest + 1
        while True:
            lessons = len(self._training.labels)
            found = self._scan(first, last, ceiling)
            if found is not None or not self.family.learns or len(self._training.labels) == lessons:
                return found
            self.trials = [trial for trial in self.trials if trial.order < first]

    def cases(self) -> list[Case]:
        """All that a model is simulated on."""
        return self._known() + self._judges()

    def acceptable(self, trial: Trial) -> bool:
        return trial.error < math.inf and (trial.stable or not self._must_be_stable())

    def best(self) -> Trial | None:
        return next(filter(self.acceptable, sorted(self.trials)), None)

    def _scan(self, first: int, last: int, ceiling: float) -> Trial | None:
        """Ends early, with None, if the training has grown."""
        family, lessons = self.family, len(self._training.labels)
        largest = {
            one: rom for one in family.variants(last) if (rom := model_of(family, self._training, last, one, True))
        }
        highest = max((rom.order for rom in largest.values()), default=0)
        # Only a family that can learn from the judges meets them late, to keep them unseen.
        cases = self._known() if family.learns else self.cases()
        examiner = Examiner(self._comm, cases, _SCAN_COARSENESS * self._rtol)
        self.exhausted = highest < last
        for order in range(first, highest + 1):
            models = {variant: leading(rom, order) for variant, rom in largest.items() if rom.order >= order}
            before, self.highest = self.best(), order
            with phase("search"):
                trials = examiner.trials(
                    models, min(before.error, ceiling) if before else ceiling, _MARGIN * self._target
                )
                self.trials += trials
                if (best := self.best()) is not None and best != before:
                    progress(f"{family.method}, order {order}: error {best.error:.1e}", order / last)
            for trial in sorted(trials, key=lambda trial: not trial.stable):
                if trial.error <= _MARGIN * self._target and self.acceptable(trial):
                    self.trials.remove(trial)
                    self.trials.append(exact := self._examine(trial))
                    if exact.error <= self._target and self.acceptable(exact):
                        return exact
                    if family.learns and len(self._training.labels) > lessons:
                        return None
        return None

    def _examine(self, trial: Trial) -> Trial:
        """Test the very model that would be returned, and learn from the signals that it fails."""
        self.family.refine(trial.order, trial.variant)
        rom = model_of(self.family, self._training, trial.order, trial.variant)
        if rom is None or rom.order < trial.order:
            return trial._replace(error=math.inf)
        error = max(self._errors(rom, self._known()))
        if error <= self._target and self.makes_up:
            judges = self._judges()
            errors = dict(zip((case.schedule for case in judges), self._errors(rom, judges), strict=True))
            if max(errors.values(), default=0.0) <= self._target:
                errors.update(dict.fromkeys(self._blow_ups(rom), math.inf))
            error = max([error, *errors.values()])
            failed = sorted((one for one in errors if errors[one] > self._target), key=lambda one: -errors[one])
            if failed and self.family.learns and len(self._training.labels) < _MOST_LESSONS:
                progress(f"order {trial.order} fails {len(failed)} signal(s) that it was not built from; learning")
                self._training.learn(failed[:_LESSONS_A_ROUND])
        return Trial(error, trial.order, trial.variant, rom.spectral_abscissa() < 0)

    def _errors(self, rom: ReducedModel, cases: list[Case]) -> list[float]:
        with phase("search"):
            return each_shared(self._comm, lambda case: error_of(rom, case, self._rtol), cases)

    def _blow_ups(self, rom: ReducedModel) -> list[Schedule]:
        with phase("search"):
            signals = self._syllabus.unseen(self._training, _JUDGES + _STRESS_TESTS)[_JUDGES:]
            verdicts = each_shared(self._comm, partial(blows_up, rom), signals)
        return [signal for signal, failed in zip(signals, verdicts, strict=True) if failed]

    def _known(self) -> list[Case]:
        """The inputs that are simulated anyway."""
        schedules = list(dict.fromkeys([*self._training.experiments.schedules, *self._training.learnt]))
        return self._cases(schedules if self.makes_up else self._syllabus.given)

    def _judges(self) -> list[Case]:
        return self._cases(self._syllabus.unseen(self._training, _JUDGES * self.makes_up))

    def _cases(self, schedules: list[Schedule]) -> list[Case]:
        built = self.family.learns or self._training.system.needs_sampling
        return self._syllabus.cases(schedules, self._training if built else None)
