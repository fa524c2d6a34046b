"""How far the singular values from inexact factors can be trusted, and what would make them better."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qbhpc.gramians.goal import Goal
from qbhpc.gramians.hankel import Balancing, Hankel
from qbhpc.lyapunov.part import Part
from qbhpc.runtime.arrays import EPS, Array
from qbhpc.solvers.pencil import Pencil

# The bound on hidden singular values assumes the worst alignment of two unrelated errors.
_HIDDEN_SHARE = 0.02
# How far to look below the present errors when singular values are missing altogether.
_BLIND_STEP = 1e-3


@dataclass(frozen=True)
class Assessment:
    """Estimates for the `order` leading singular values of `hankel`.

    `truncation` holds the relative errors that more work would remove, `solves` those that more exact
    Krylov solves would, and `round_off` the rest. `targets` has, for each cause of error, the tolerance
    at which it would meet the goal. `complete` is false while values that the goal asks for may still be missing.
    """

    hankel: Balancing
    order: int
    truncation: Array
    solves: Array
    round_off: Array
    targets: Array
    complete: bool
    accuracy: float

    @property
    def errors(self) -> Array:
        return self.truncation + self.solves + self.round_off

    @property
    def solve_excess(self) -> float:
        """How many times too large the errors from Krylov solves are."""
        return float((self.solves / np.maximum(self.accuracy, self.round_off)).max(initial=0.0))

    @property
    def met(self) -> bool:
        return self.complete and bool((self.truncation <= np.maximum(self.accuracy, self.round_off)).all())


def assess(pencil: Pencil, reach: Sequence[Part], observe: Sequence[Part], goal: Goal, stiffness: float) -> Assessment:
    """`stiffness` is how much solves amplify round-off. Collective."""
    hankel = Hankel(pencil, reach, observe)
    lacking = np.array([part.error for part in (*reach, *observe)])
    sigma, wanted = hankel.sigma, goal.wanted(hankel.sigma)
    order = min(wanted, len(sigma))
    if order == 0:
        nothing = np.zeros(0)
        return Assessment(hankel, 0, nothing, nothing, nothing, lacking * _BLIND_STEP, not lacking.any(), goal.accuracy)

    (sensitivity, solves), hidden = hankel.sensitivities(order), _HIDDEN_SHARE * hankel.hidden()
    truncation = ((lacking[:, None] * sensitivity) ** 2).sum(axis=0) / 2 + hidden / sigma[:order]
    round_off = hankel.noise / sigma[:order] + EPS * stiffness / 4
    allowed = np.maximum(goal.accuracy, round_off)
    with np.errstate(divide="ignore"):
        targets = (np.sqrt(0.7 * allowed) / sensitivity).min(axis=1)
    excess = (hidden / sigma[:order] / allowed).max() / 0.2
    if excess > 1:
        targets = np.minimum(targets, lacking.max() / np.sqrt(excess))

    # The largest singular value that the factors' errors could be keeping out of sight.
    unseen = sigma[order - 1] * np.sqrt(2 * truncation[-1])
    if goal.tol is None:
        complete = order == wanted or unseen <= hankel.noise
    else:
        threshold = max(goal.tol * sigma[0], hankel.noise)
        complete = bool(np.hypot(sigma[order:].max(initial=0.0), unseen) <= 1.01 * threshold)
    if not complete:
        step = _BLIND_STEP if goal.tol is None else np.clip(0.1 * threshold / unseen, _BLIND_STEP, 0.3)
        targets = np.minimum(targets, lacking.max() * step)
    # A lightly damped mode that the residual hides can put any value off by as much as the worst one.
    truncation = np.maximum(truncation, min(truncation.max(), goal.accuracy))
    return Assessment(hankel, order, truncation, solves, round_off, targets, complete, goal.accuracy)
