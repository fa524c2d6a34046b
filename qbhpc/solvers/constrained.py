"""Shifted solves that make a pencil with algebraic equations look like an ordinary one on the states that meet them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbhpc.runtime.arrays import Array
from qbhpc.solvers.options import SolverOptions
from qbhpc.solvers.pencil import Pencil
from qbhpc.solvers.projector import Projector
from qbhpc.solvers.shifted import ShiftedSolver

# A rougher Krylov solve would leave the constraint, which the estimates of its error do not see.
_ROUGHEST_SOLVE = 1e-9


class ConstrainedSolver(ShiftedSolver):
    """Solves with the whole saddle-point matrix A + pE, and drops the multipliers from the solution."""

    def __init__(self, pencil: Pencil, options: SolverOptions, projector: Projector) -> None:
        super().__init__(pencil, options)
        self.projector = projector

    def solve(
        self, shifts: Sequence[complex], blocks: Sequence[Array], transposed: bool = False, tolerances: Any = 1e-12
    ) -> list[Array]:
        algebraic = self.projector.algebraic
        each = tolerances if isinstance(tolerances, list) else [tolerances] * len(shifts)
        sources = [algebraic.in_source(block, transposed) for block in blocks]
        solved = super().solve(shifts, sources, transposed, [np.minimum(one, _ROUGHEST_SOLVE) for one in each])
        return [algebraic.in_state(X, transposed) for X in solved]

    def states(self, block: Array, transposed: bool = False) -> Array:
        return self.projector.states(block, transposed)

    def sources(self, block: Array, transposed: bool = False) -> Array:
        return self.projector.sources(block, transposed)
