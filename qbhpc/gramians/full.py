"""The full Gramians P₁ + γ² R and Q₁ + γ² S, by the fixed-point iteration of Benner and Goyal's Algorithm 1.

    A R Eᵀ + E R Aᵀ + H (P ⊗ P) Hᵀ + Σ N_k P N_kᵀ = 0
    Aᵀ S E + Eᵀ S A + H² (P ⊗ Q) H²ᵀ + Σ N_kᵀ Q N_k = 0

Each step takes P and Q from the one before. The linear parts P₁ and Q₁ are the same in every step, and
stay apart from R and S, which may be many orders larger.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qbhpc.checkpoints.session import milestone, track
from qbhpc.gramians.assessment import Assessment, assess
from qbhpc.gramians.goal import Goal
from qbhpc.gramians.growth import Growth
from qbhpc.gramians.sources import linear_iterations, quadratic_iterations
from qbhpc.gramians.truncated import TruncatedGramians
from qbhpc.linalg.compression import Factor, finest_tolerance
from qbhpc.lyapunov.adi import ADI
from qbhpc.lyapunov.cycles import Cycles, shift_cycles
from qbhpc.lyapunov.part import Part
from qbhpc.lyapunov.records import adi_from, adi_record
from qbhpc.runtime.arrays import EPS, Array
from qbhpc.runtime.errors import NumericalError
from qbhpc.runtime.monitor import phase, progress
from qbhpc.solvers.options import SolverOptions
from qbhpc.systems.expansion import expansion
from qbhpc.systems.full import FullSystem

# What P and Q lack passes through H, which may differentiate it, so they enter this much more exactly.
_SOURCE_MARGIN = 10
_FIRST_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Iterate:
    """All that one step hands to the next. Pairs are for P and Q; `factors` has this rank's rows.

    `tolerances` are for the next step: scaled sizes, with a row for P and one for Q, and a column for
    the linear part and one for the rest.
    """

    factors: tuple[Array, ...]
    growth: tuple[Growth, ...]
    tolerances: Array
    sigma: Array
    history: tuple[dict[str, Any], ...] = ()


class FullGramians:
    """`linear` has the iterations for P₁ and Q₁, and `quadratic` the latest for R and S. All is collective."""

    def __init__(self, system: FullSystem, cycles: Cycles, max_iterations: int) -> None:
        self.system, self.cycles, self.max_iterations = system, cycles, max_iterations
        self.linear: list[ADI] = []
        self.quadratic: list[ADI] = []
        self.state: Iterate | None = None
        self.history: tuple[dict[str, Any], ...] = ()
        self._finest = finest_tolerance(system.layout)

    def converge(self, goal: Goal) -> Assessment:
        """Iterate until P, Q and the goal's singular values have all stopped changing."""
        track(f"full Gramians, scaling {goal.scaling!r}", self, self.system, shift=self.cycles.solver.pencil.shift)
        self.state = self.state or self._start(goal)
        while True:
            with phase("full Gramians"):
                assessment = self._step(self.state, goal)
            if assessment is not None:
                return assessment
            milestone()
            if len(self.state.history) >= self.max_iterations:
                last = self.state.history[-1]
                raise NumericalError(
                    f"the full Gramians did not converge in {self.max_iterations} iteration(s): they or their "
                    f"singular values still change by {max(last['changes'].values()):.1e}, relative.\nTry a smaller "
                    f"--scaling, such as {goal.scaling / 2:.2g}, or a larger --max-iterations or --accuracy."
                )

    def parts(self, scaling: float) -> tuple[list[Part], list[Part]]:
        """The weighted terms of P and of Q."""
        reach, observe = (
            [first.part(), rest.part(scaling)] for first, rest in zip(self.linear, self.quadratic, strict=True)
        )
        return reach, observe

    def summary(self) -> dict[str, Any]:
        names = zip(("P1", "Q1", "P2", "Q2"), (*self.linear, *self.quadratic), strict=True)
        return {
            "equations": {name: adi.summary() for name, adi in names},
            "iterations": len(self.history),
            "iteration_history": list(self.history),
            "stiffness": self.cycles.spectrum.stiffness,
            "solver": self.cycles.solver.summary(),
        }

    def saved(self) -> dict[str, Any]:
        state = self.state and {
            **vars(self.state),
            "growth": [vars(side) for side in self.state.growth],
            "tolerances": self.state.tolerances.tolist(),
            "sigma": self.state.sigma.tolist(),
        }
        stages = [[adi_record(adi) for adi in stage] for stage in (self.linear, self.quadratic)]
        return {"iterate": state, "stages": stages, "cycles": self.cycles.saved()}

    def restore(self, state: dict[str, Any]) -> None:
        self.linear, self.quadratic = ([adi_from(self.system.layout, s) for s in stage] for stage in state["stages"])
        self.cycles.restore(state["cycles"])
        if old := state["iterate"]:
            growth = tuple(Growth(**side) for side in old["growth"])
            small = np.array(old["tolerances"]), np.array(old["sigma"])
            self.state = Iterate(tuple(old["factors"]), growth, *small, tuple(old["history"]))

    def _start(self, goal: Goal) -> Iterate:
        tolerances = np.full((2, 2), _FIRST_TOLERANCE * self.system.n**0.5)
        tolerances[:, 0] = max(goal.accuracy**0.5 * 1e-4, self._finest)
        with phase("linear Gramians"):
            self._solve_linear(tolerances[:, 0])
        growth = tuple(Growth.first(self.system.comm, adi.Z.squares.copy()) for adi in self.linear)
        return Iterate(self._truncated(tolerances, goal.scaling), growth, tolerances, np.zeros(0))

    def _step(self, state: Iterate, goal: Goal) -> Assessment | None:
        """Return the assessment if this step is the last. Otherwise replace the state."""
        comm, stiffness = self.system.comm, self.cycles.spectrum.stiffness
        self._solve_linear(state.tolerances[:, 0])
        self._solve_quadratic(state)
        sides = list(zip(self.linear, self.quadratic, strict=True))
        diagonals = [first.Z.squares + goal.scaling**2 * rest.Z.squares for first, rest in sides]
        growth = tuple(old.after(comm, diagonal) for old, diagonal in zip(state.growth, diagonals, strict=True))
        for name, side in zip("PQ", growth, strict=True):
            if side.diverges:
                raise _divergence(name, side, goal.scaling)

        assessment = assess(self.cycles.solver.pencil, *self.parts(goal.scaling), goal, stiffness)
        sigma = assessment.hankel.sigma
        changes = {"P": growth[0].changes[-1], "Q": growth[1].changes[-1], "sigma": _change(state.sigma, assessment)}
        change, round_off = max(changes.values()), EPS * (100 + stiffness)
        rate = max((side.rate for side in growth if side.changes[-1] > round_off), default=0.0)
        # A slow iteration is further from its limit than its last change.
        remaining = change * np.clip(rate / max(1 - rate, 1e-4), 1, None)
        settled = remaining <= goal.accuracy / 2 or change <= round_off

        ranks = [first.Z.width + rest.Z.width for first, rest in sides]
        history = (*state.history, {"changes": changes, "tolerances": state.tolerances[:, 1].tolist(), "ranks": ranks})
        done = np.log(np.clip(change, goal.accuracy, 1)) / np.log(goal.accuracy)
        progress(f"iteration {len(history)}, change {change:.1e}, ranks {ranks[0]} and {ranks[1]}", float(done))
        if settled and (assessment.met or state.tolerances.max() <= self._finest):
            # The state stays that before this step, which a resumed run finds solved and assesses again.
            self.history = history
            milestone()
            return replace(assessment, truncation=assessment.truncation + min(remaining, goal.accuracy / 2))

        tolerances = state.tolerances.copy()
        if rate < 1:
            tolerances = self._tightened(tolerances, assessment, change * rate, rate)
        if settled or (rate >= 1 and change < 1e-2):
            # Only the inner solves can be standing in the way.
            tolerances = np.minimum(tolerances, state.tolerances / 2)
        tolerances[:, 0] = np.minimum(tolerances[:, 0], tolerances[:, 1] / _SOURCE_MARGIN)
        tolerances = np.maximum(tolerances, self._finest)
        self.state = Iterate(self._truncated(tolerances, goal.scaling), growth, tolerances, sigma, history)
        self.quadratic = []
        return None

    def _tightened(self, tolerances: Array, assessment: Assessment, next_change: float, rate: float) -> Array:
        """Tolerances at which the inner errors stay well below the next change, and in the end meet the goal."""
        # Every later step repeats an error, a little smaller each time.
        allowed = max(0.1 * next_change, assessment.accuracy) * (1 - rate)
        errors = np.array([[adi.error for adi in side] for side in zip(self.linear, self.quadratic, strict=True)])
        for_sigma = assessment.targets.reshape(2, 2) * tolerances / np.maximum(errors, tolerances)
        for_sigma *= 0.7 * (allowed / assessment.accuracy) ** 0.5
        for_gramians = 0.03 * (allowed * self.system.n) ** 0.5
        return np.clip(np.minimum(for_sigma, for_gramians), tolerances / 1e3, tolerances)

    def _solve_linear(self, tolerances: Array) -> None:
        if not self.linear or any(adi.Z.tolerance > limit for adi, limit in zip(self.linear, tolerances, strict=True)):
            # With a reserve, so that the next few steps need not solve them again.
            self.linear = linear_iterations(self.system, *tolerances / 10)
        self.cycles.converge(self.linear)

    def _solve_quadratic(self, state: Iterate) -> None:
        Z, X = state.factors
        self.quadratic = self.quadratic or quadratic_iterations(self.system, Z, X, *state.tolerances[:, 1])
        self.cycles.converge(self.quadratic)

    def _truncated(self, tolerances: Array, scaling: float) -> tuple[Array, ...]:
        """One factor for each Gramian. Each row keeps its own relative accuracy."""
        factors = []
        for k, first in enumerate(self.linear):
            factor = Factor(self.system.layout, tolerances[:, 1].min() / _SOURCE_MARGIN)
            factor.add(np.hstack([first.Z.rows(), *(scaling * rest.Z.rows() for rest in self.quadratic[k : k + 1])]))
            factors.append(factor.leading(0.0))
        return tuple(factors)


@contextmanager
def gramian_solver(
    system: FullSystem,
    shift: float | None,
    options: SolverOptions | None,
    accuracy: float,
    max_steps: int,
    max_iterations: int | None,
) -> Iterator[FullGramians | TruncatedGramians]:
    """For the truncated Gramians of the cubic expansion, or with an iteration limit the full ones of the quadratic.

    Those of a linear system are the same. Collective.
    """
    with (
        expansion(system, 3 if max_iterations is None else 2) as expanded,
        shift_cycles(expanded, shift, options, accuracy, max_steps) as cycles,
    ):
        if max_iterations is None or expanded.is_linear:
            yield TruncatedGramians(expanded, cycles)
        else:
            yield FullGramians(expanded, cycles, max_iterations)


def _change(before: Array, assessment: Assessment) -> float:
    """The largest relative change of a retained singular value, beyond round-off."""
    order = assessment.order
    ratios = np.append(before, np.zeros(order))[:order] / assessment.hankel.sigma[:order]
    return float((np.abs(1 - ratios) - 2 * assessment.round_off).max(initial=0.0))


def _divergence(name: str, growth: Growth, scaling: float) -> NumericalError:
    # The ratio of the increments goes with γ² or a higher power.
    first = next((ratio for ratio in growth.ratios if ratio > 1), 1.0)
    advice = scaling * np.clip(0.4 / first**0.5, 1e-6, 0.3)
    return NumericalError(
        f"the iteration for the full Gramians diverges: in {len(growth.ratios)} step(s) the trace of {name} went "
        f"from {growth.traces[0]:.3g} to {growth.traces[-1]:.3g}, and its increments keep growing. The nonlinear "
        f"terms are too strong at scaling {scaling:g}.\nTry a smaller --scaling, such as {advice:.1g}, or "
        "--method bt, whose truncated Gramians always exist."
    )
