"""The Gramians as results of their own."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from qbhpc.gramians.adi import ADI
from qbhpc.gramians.goal import DEFAULT_ACCURACY, DEFAULT_MAX_STEPS, Goal
from qbhpc.gramians.truncated import TruncatedGramians, shift_cycles
from qbhpc.linalg.solver_options import SolverOptions
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.monitor import monitored
from qbhpc.systems.qbsystem import QBSystem


@dataclass(frozen=True, eq=False, repr=False)
class Gramians:
    """P = Z Zᵀ and Q = X Xᵀ. Z and X are this rank's rows; the rest is the same on every rank.

    `singular_values` are those of Xᵀ E Z, descending. `report` has their estimated errors and each
    equation's residual history.
    """

    Z: Array
    X: Array
    singular_values: Array
    report: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Gramians: factors of {self.Z.shape[1]} and {self.X.shape[1]} columns>"


def truncated_gramians(
    system: QBSystem,
    *,
    order: int | None = None,
    tol: float | None = None,
    shift: float | None = None,
    scaling: float = 1.0,
    accuracy: float = DEFAULT_ACCURACY,
    max_steps: int = DEFAULT_MAX_STEPS,
    solver: SolverOptions | None = None,
) -> Gramians:
    """Low-rank factors of P₁ + γ² P₂ and Q₁ + γ² Q₂. Collective.

    They are as accurate as `balanced_truncation` needs with the same arguments.
    """
    goal = Goal(order, tol, scaling, accuracy)
    with monitored(system.comm), shift_cycles(system, shift, solver, accuracy, max_steps) as cycles:
        gramians = TruncatedGramians(system, cycles)
        assessment = gramians.converge(goal)
        options = {**asdict(goal), "shift": cycles.solver.pencil.shift}
        report = {"options": options, "singular_value_errors": assessment.errors.tolist(), **gramians.summary()}
        Z, X = (_joined(system, gramians.linear[k], gramians.quadratic[k : k + 1], scaling) for k in (0, 1))
        return Gramians(Z, X, assessment.hankel.sigma, report)


def _joined(system: QBSystem, linear: ADI, quadratic: list[ADI], scaling: float) -> Array:
    """Side by side, since compressing them together could lose the smaller term."""
    return system._to_user_order(np.hstack([linear.Z.rows(), *(scaling * adi.Z.rows() for adi in quadratic)]))
