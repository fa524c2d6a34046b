"""The truncated Gramians P₁ + γ² P₂ and Q₁ + γ² Q₂, to the accuracy that a goal needs.

    A P₁ Eᵀ + E P₁ Aᵀ + B Bᵀ = 0        A P₂ Eᵀ + E P₂ Aᵀ + H (P₁ ⊗ P₁) Hᵀ + Σ N_k P₁ N_kᵀ = 0
    Aᵀ Q₁ E + Eᵀ Q₁ A + Cᵀ C = 0        Aᵀ Q₂ E + Eᵀ Q₂ A + H² (P₁ ⊗ Q₁) H²ᵀ + Σ N_kᵀ Q₁ N_k = 0

An expansion with a cubic tensor G adds γ⁴ P₃ and γ⁴ Q₃:

    A P₃ Eᵀ + E P₃ Aᵀ + G (P₁ ⊗ P₁ ⊗ P₁) Gᵀ = 0        Aᵀ Q₃ E + Eᵀ Q₃ A + G² (P₁ ⊗ P₁ ⊗ Q₁) G²ᵀ = 0

The terms are solved for and compressed apart: on fine grids the quadratic one is 1e9 times B and
would crowd it out.
"""

from typing import Any

import numpy as np

from qbhpc.checkpoints.session import milestone, track
from qbhpc.gramians.assessment import Assessment, assess
from qbhpc.gramians.goal import DEFAULT_ORDER, Goal
from qbhpc.gramians.sources import (
    cubic_iterations,
    linear_iterations,
    nonlinear_degrees,
    quadratic_iterations,
    sampled_source,
)
from qbhpc.linalg.compression import finest_tolerance
from qbhpc.linalg.tall import Tall
from qbhpc.lyapunov.adi import ADI
from qbhpc.lyapunov.cycles import Cycles
from qbhpc.lyapunov.part import Part
from qbhpc.lyapunov.records import adi_from, adi_record
from qbhpc.runtime.monitor import phase, progress
from qbhpc.systems.full import FullSystem

# The first stage's errors pass through H, which may differentiate them, so it is this much more exact.
_FIRST_STAGE_MARGIN = 30
# The pilot errs on the safe side, so the need is expected to be this many times the tolerance that it gives.
_RESERVE = 2
# The singular values are assessed once the iteration is this near its target: in a cycle or two.
_NEAR = 12
# The second stage's errors: the first stage's, the right-hand side's, the residual's and the factor's own.
_SOURCES = 4
# The targets are guesses until then, so a first assessment comes when a row is typically this accurate.
_FIRST_LOOK = 3e-4


def _tolerance_for(assessment: Assessment) -> float:
    """The last stage's tolerance at which every part would meet its target."""
    linear, *nonlinear = assessment.targets.reshape(2, -1).min(axis=0)
    return float(min(*nonlinear or [linear], linear * _FIRST_STAGE_MARGIN / 3))


class TruncatedGramians:
    """The iterations: `linear` for P₁ and Q₁, and `nonlinear` for a P and a Q of each degree. All is collective.

    `tolerance` is the scaled size below which the last stage drops directions. It starts as a guess, and
    the stages start again with a smaller one if the singular values turn out to need that.
    """

    def __init__(self, system: FullSystem, cycles: Cycles) -> None:
        self.system, self.cycles = system, cycles
        self.linear: list[ADI] = []
        self.nonlinear: list[ADI] = []
        self.tolerance: float | None = None
        self.restarts = 0
        self._degrees = nonlinear_degrees(system)
        name = "linear Gramians" if system.is_linear else "cubic Gramians" if system.terms else "truncated Gramians"
        track(name, self, system, shift=cycles.solver.pencil.shift)

    def converge(self, goal: Goal) -> Assessment:
        """Do the work that the goal still needs. What is already accurate enough is kept."""
        finest, excess_before = finest_tolerance(self.system.layout), np.inf
        while True:
            if not self.system.is_linear and not self.nonlinear:
                self._first_stage(goal)
                milestone()
                self._start_second_stage()
                milestone()
            elif not self.linear:
                self.tolerance = self.tolerance or goal.accuracy**0.5 * 1e-4 * max(self.system.n, 1e3) ** 0.5
                self._start_first_stage(self.tolerance, target=max(self.tolerance, goal.accuracy**0.5))
            with phase("quadratic Gramians" if self.nonlinear else "linear Gramians"):
                assessment = self._last_stage(goal)
            assert self.tolerance is not None
            # Asking for more does not help where the user has fixed the solver's tolerance.
            if 1 < assessment.solve_excess < excess_before / 3:
                excess_before = assessment.solve_excess
                self.cycles.accuracy /= (10 * excess_before) ** 2
                progress("the Krylov solves were too rough for these singular values; starting again")
                del assessment
                self.linear, self.nonlinear, self.restarts = [], [], self.restarts + 1
                continue
            if assessment.met or self.tolerance <= finest:
                for adi in self.nonlinear:
                    adi.drop_residual()
                milestone()
                return assessment
            wanted = _tolerance_for(assessment) / 2
            self.tolerance = max(finest, self.tolerance / 1e3, min(wanted, self.tolerance / 2))
            progress(f"the singular values need more accuracy; starting again with tolerance {self.tolerance:.1e}")
            del assessment
            self.restarts += 1
            self.linear, self.nonlinear = self.linear if self.nonlinear else [], []

    def assess(self, goal: Goal) -> Assessment:
        """The singular values for the goal's scaling, and their errors, from the factors as they are."""
        for adi in (*self.linear, *self.nonlinear):
            adi.Z.compress()
        return assess(self.cycles.solver.pencil, *self.parts(goal.scaling), goal, self.cycles.spectrum.stiffness)

    def parts(self, scaling: float) -> tuple[list[Part], list[Part]]:
        """The weighted terms of P and of Q."""
        parts = [adi.part() for adi in self.linear]
        parts += [
            adi.part(weight, _SOURCES) for adi, weight in zip(self.nonlinear, self._weights(scaling), strict=False)
        ]
        return parts[0::2], parts[1::2]

    def saved(self) -> dict[str, Any]:
        stages = {"linear": [*map(adi_record, self.linear)], "quadratic": [*map(adi_record, self.nonlinear)]}
        return {**stages, "tolerance": self.tolerance, "restarts": self.restarts, "cycles": self.cycles.saved()}

    def restore(self, state: dict[str, Any]) -> None:
        layout = self.system.layout
        self.linear, self.nonlinear = ([adi_from(layout, s) for s in state[name]] for name in ("linear", "quadratic"))
        self.tolerance, self.restarts = state["tolerance"], state["restarts"]
        self.cycles.restore(state["cycles"])

    def summary(self) -> dict[str, Any]:
        names = zip(
            (f"{side}{k}" for k in (1, *self._degrees) for side in "PQ"), (*self.linear, *self.nonlinear), strict=False
        )
        return {
            "equations": {name: adi.summary() for name, adi in names},
            "tolerance": self.tolerance,
            "restarts": self.restarts,
            "stiffness": self.cycles.spectrum.stiffness,
            "solver": self.cycles.solver.summary(),
        }

    def _weights(self, scaling: float) -> list[Any]:
        """Of the factor of each nonlinear iteration."""
        return [np.float64(scaling) ** (degree - 1) for degree in self._degrees for _ in "PQ"]

    def _start_first_stage(self, tolerance: float, target: float) -> None:
        self.linear = linear_iterations(self.system, tolerance, tolerance)
        for adi in self.linear:
            adi.target = max(target, adi.Z.tolerance)

    def _first_stage(self, goal: Goal) -> None:
        with phase("linear Gramians"):
            if not self.linear:
                self._start_first_stage(goal.accuracy**0.5 * 1e-7, target=goal.accuracy**0.5 * 1e-3)
            while self.cycles.advance(self.linear):
                pass
        if self.tolerance is None:
            with phase("pilot"):
                self.tolerance = self._pilot(goal)
        with phase("linear Gramians"):
            needed = max(self.tolerance / _FIRST_STAGE_MARGIN, finest_tolerance(self.system.layout))
            if max(adi.truncation for adi in self.linear) > needed:
                self._start_first_stage(needed, needed)
            for adi in self.linear:
                adi.target, adi.Z.tolerance = needed, max(adi.Z.tolerance, needed / 4)
            self.cycles.converge(self.linear)
            for adi in self.linear:
                adi.Z.compress(again=True)

    def _pilot(self, goal: Goal) -> float:
        """Guess the tolerance from one cycle on a few random mixtures of the second stage's columns."""
        system, layout = self.system, self.system.layout
        Z, X = (adi.Z.leading(0.0) for adi in self.linear)
        samples = int(np.clip((goal.order or DEFAULT_ORDER) * 3 // 5, 4, 40))
        pilots = [
            ADI(Tall(layout, [sampled_source(system, Z, other, degree, samples)]), other is not None, 0.0)
            for degree in self._degrees
            for other in (None, X)
        ]
        del Z, X
        self.cycles.advance(pilots, sample=True)
        parts = [Part(adi.Z, 0.0) for adi in self.linear]
        parts += [
            Part(adi.Z, 0.0, weight, _SOURCES) for adi, weight in zip(pilots, self._weights(goal.scaling), strict=True)
        ]
        assessment = assess(self.cycles.solver.pencil, parts[0::2], parts[1::2], goal, self.cycles.spectrum.stiffness)
        guess = _tolerance_for(assessment) if assessment.complete and assessment.order else 0.0
        # So few columns can miss singular values altogether, which makes the others look too sensitive.
        low = max(1e-4 * goal.accuracy**0.5, finest_tolerance(layout))
        return max(low, min(guess, 1e-4 * max(system.n, 1e3) ** 0.5))

    def _start_second_stage(self) -> None:
        assert self.tolerance is not None
        with phase("Hessian products"):
            Z, X = (adi.Z.leading(self.tolerance / _FIRST_STAGE_MARGIN) for adi in self.linear)
            # Assigned at once, as a checkpoint in between must not hold half of the stage.
            stage = (
                quadratic_iterations(self.system, Z, X, self.tolerance, self.tolerance) if 2 in self._degrees else []
            )
            if 3 in self._degrees:
                stage += cubic_iterations(self.system, Z, X, self.tolerance, self.tolerance / _FIRST_STAGE_MARGIN)
            self.nonlinear = stage
            for adi in self.nonlinear:
                adi.target *= _RESERVE

    def _last_stage(self, goal: Goal) -> Assessment:
        """Cycle until the singular values meet the goal, or until only a smaller tolerance could help."""
        stage, look = self.nonlinear or self.linear, _FIRST_LOOK * self.system.n**0.5
        while True:
            if all(adi.remainder <= max(_NEAR * adi.target, look) for adi in stage):
                assessment = self.assess(goal)
                if assessment.met and self.cycles.verify(stage):
                    continue
                targets = assessment.targets.reshape(2, -1).T.ravel()[-len(stage) :]
                for adi, target in zip(stage, targets, strict=True):
                    adi.target = max(target, adi.truncation, finest_tolerance(adi.layout))
                if assessment.met or all(adi.finished for adi in stage):
                    if not assessment.met and self.cycles.verify([a for a in stage if a.defects.shape[1]]):
                        continue
                    return assessment
                look = max(adi.remainder for adi in stage) / 30
                if assessment.complete and assessment.truncation.max(initial=0.0) < 0.1:
                    look = 0.0
                    # The targets have settled, so what lies far below them need not be carried along.
                    for adi, target in zip(stage, targets, strict=True):
                        adi.Z.tolerance = max(adi.Z.tolerance, target / 2 * (self.restarts < 2))
                del assessment
            self.cycles.advance(stage)
