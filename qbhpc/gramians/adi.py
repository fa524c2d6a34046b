"""Low-rank ADI for A P Eᵀ + E P Aᵀ + W Wᵀ = 0, or for the transposed equation.

At every step P = Z Zᵀ + (the solution for the current W), exactly. So a step may take any columns of W
and leave the others for later. Each cycle of shifts takes only the largest directions of the residual,
and a direction costs solves in proportion to the logarithm of its size.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbhpc.gramians.shifts import recombination
from qbhpc.linalg.compression import Factor, finest_tolerance, leading_directions, row_scale
from qbhpc.linalg.shifted import ShiftedSolver
from qbhpc.linalg.tall import Tall, random_mixtures, row_squares
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import total
from qbhpc.runtime.monitor import timed

SAMPLES = 2
RECENT_COLUMNS = 200
_THIN = 8
_ENTRIES_PER_GROUP = 400_000


class ADI:
    """The state of one equation. It takes `rhs` over. All methods are collective.

    Sizes are scaled row by row, as in `compression`. `tolerance` is the size below which directions
    of Z and W are dropped for good, and `rhs_error` the size of what `rhs` already lacks. Cycles run
    until they would add less than `target`, which is the tolerance unless it is set.
    """

    def __init__(self, rhs: Tall, transposed: bool, tolerance: float, rhs_error: float = 0.0) -> None:
        self.layout, self.transposed = rhs.layout, transposed
        self.Z, self.W = Factor(rhs.layout, tolerance), Tall(rhs.layout, rhs.blocks)
        rhs.blocks = []
        lost = rhs.lost if isinstance(rhs, Factor) else None
        self.lost_samples = np.zeros((self.layout.local, SAMPLES)) if lost is None else lost
        squares = self._residual_squares()
        # The largest that each row of e^(At) W gets, against which the residual's rows are measured.
        self.envelope = np.sqrt(squares)
        self.rhs_squares = float(total(self.layout.comm, squares.sum()))
        self.lost, self.lost_squares = rhs_error, 0.0
        self.gain = np.inf if self.rhs_squares else 0.0
        self.never_skipped = rhs_error == 0 and self.is_thin
        self.least_gain, self.expected = 0.3, 0.0
        self.target = self.Z.tolerance
        self.steps = 0
        self.history: list[dict[str, float]] = []
        # The latest columns of Z, kept only once slow convergence has called for Ritz values.
        self.recent: list[Array] | None = None
        self.rank_residual()

    @property
    def is_thin(self) -> bool:
        """Whether the residual has so few columns that leaving some out would save nothing."""
        return self.W.width <= _THIN

    @property
    def residual(self) -> float:
        """The size of the largest direction of W."""
        return float(self.sizes.max(initial=0.0))

    @property
    def remainder(self) -> float:
        """The estimated size of what further cycles would add to Z."""
        return self.gain * max(self.residual, self.expected) if self.residual else 0.0

    @property
    def truncation(self) -> float:
        """The estimated size of what no further cycle can give back."""
        return max(self.Z.dropped, self.gain * self.lost if self.lost else 0.0)

    @property
    def error(self) -> float:
        return max(self.remainder, self.truncation)

    @property
    def finished(self) -> bool:
        return self.remainder <= self.target

    def summary(self) -> dict[str, Any]:
        """For the report. The residual is ‖W‖² over its first value, in the Frobenius norm."""
        return {
            "steps": self.steps,
            "rank": self.Z.width,
            "residual": self.history[-1]["residual"] if self.history else 0.0,
            "history": list(self.history),
        }

    def begin_cycle(self, rate: float, everything: bool = False) -> None:
        """Choose the directions that a cycle, which damps by `rate`, must take on the way to the target."""
        threshold = max(rate * self.residual, min(self.target / self.gain, self.residual / 2))
        self._threshold = 0.0 if everything or self.is_thin else threshold
        self._active = int(np.count_nonzero(self.sizes > self._threshold))
        # A residual that falls faster than this has lost some modes by luck, and may hide the others.
        self._expected = rate * self.residual / 2
        self._added, self._peaks = np.zeros((2, self.layout.local))

    def step(self, solver: ShiftedSolver, shifts: Sequence[complex], accuracy: float) -> None:
        """Apply a batch of shifts. `accuracy` is the relative error that Krylov solves may leave in the result."""
        T, update = recombination(shifts)
        speeds = [2 * abs(p) for p in shifts for _ in range(2 if p.imag else 1)]
        columns = np.clip(_ENTRIES_PER_GROUP // self.layout.n, 4, 128)
        width = int(columns) * max(1, solver.groups // len(shifts))
        # What is truncated counts squared, but what a solve gets wrong counts in full.
        solve_error = self.target * accuracy**0.5
        squares = np.zeros((len(T), self.layout.local))
        for span, block in self.W.spans():
            for start in range(span.start, min(span.stop, self._active), width):
                stop = min(start + width, span.stop, self._active)
                W = block[:, start - span.start : stop - span.start]
                # The smaller a direction has become, the less accurate its solve needs to be.
                tolerances = np.clip(solve_error / self.sizes[start:stop], 1e-12, 1e-2)
                solved = solver.solve(shifts, [W] * len(shifts), self.transposed, tolerances)
                with timed("dense"):
                    parts = [X for V in solved for X in ((V.real, V.imag) if V.dtype.kind == "c" else (V,))]
                    del solved
                    V = np.reshape(parts, (len(T), W.size))
                    del parts
                    W += solver.pencil.E(self.transposed) @ ((T @ update) @ V).reshape(W.shape)
                    for k in range(len(T)):
                        new = (T[: k + 1, k] @ V[: k + 1]).reshape(W.shape)
                        squares[k] += row_squares(new)
                        if start == 0 and self.recent is not None:
                            self.recent = [*self.recent[1 - RECENT_COLUMNS // 2 :], new[:, :2].copy()]
                        self.Z.add(new)
        self._added += squares.sum(axis=0)
        self._peaks = np.maximum(self._peaks, (squares * np.c_[speeds]).max(axis=0))
        self.steps += len(T)

    def end_cycle(self, solver: ShiftedSolver) -> float:
        """Estimate the error, and return the factor by which the directions taken have shrunk, or 0 if enough."""
        comm, before = self.layout.comm, self.sizes
        peaks = solver.pencil.E(self.transposed).absolute_times(np.sqrt(self._peaks))
        self.envelope = np.maximum(self.envelope, peaks)
        self.rank_residual()
        # What Z gained for the part of the residual that went says what it would gain for the rest.
        added = float(total(comm, self._added @ self.Z.scale() ** -2))
        taken = before[: self._active] @ before[: self._active]
        gone = float(np.clip(before @ before - self.sizes @ self.sizes, 0.01 * taken, taken))
        self.gain, self.expected = max(float(np.sqrt(added / gone)), self.least_gain), self._expected
        self.history.append(
            {
                "steps": self.steps,
                "columns": self._active,
                "residual": (self._squares + self.lost_squares) / self.rhs_squares,
                "scaled_residual": self.residual**2 / self.layout.n,
            }
        )
        if self.residual <= 2 * self._threshold:
            return 0.0
        # In the first cycle the residual spreads to more rows, so its scaled size says little.
        return self.residual / before[0] if len(self.history) > 1 else self.history[0]["residual"] ** 0.5

    def samples(self) -> Array:
        """Random mixtures of the residual and of all that was dropped from it: a sample of the error's source."""
        return self.W.times(random_mixtures(self.W.width + 1, SAMPLES)[1:]) + self.lost_samples

    def rank_residual(self) -> None:
        """Turn W into its principal directions, the largest first."""
        comm, scale = self.layout.comm, row_scale(self.layout, self.envelope)
        tolerance = max(self.Z.tolerance / 2 * (not self.is_thin), finest_tolerance(self.layout))
        before = float(total(comm, self._residual_squares().sum()))
        directions, self.sizes, dropped = leading_directions(self.W, scale, tolerance, self.W.width)
        self.W.rotate(directions, self.lost_samples)
        self._squares = float(total(comm, self._residual_squares().sum()))
        self.lost = max(self.lost, dropped)
        self.lost_squares += max(before - self._squares, 0.0)

    def _residual_squares(self) -> Array:
        with timed("dense"):
            return sum((row_squares(block) for block in self.W.blocks), np.zeros(self.layout.local))
