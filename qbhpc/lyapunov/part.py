"""A solution as its users see it: a factor, and what it lacks."""

from dataclasses import dataclass

from qbhpc.linalg.compression import Factor
from qbhpc.runtime.arrays import Array


@dataclass(frozen=True)
class Part:
    """One term, weight² · factor factorᵀ, of a Gramian. `error` is the scaled size of what it lacks.

    `sources` is the number of independent errors of that size, which add up in the Gramian.
    `response` is the factor that the residuals of inexact solves would give, and `missing` the one that random
    samples of what the iteration has left out would.
    """

    factor: Factor
    error: float
    weight: float = 1.0
    sources: int = 1
    response: Array | None = None
    missing: Array | None = None

    def scale(self) -> Array:
        """What `error` is relative to in each row. A row of zeros is exact. Collective."""
        return self.factor.scale() * (self.factor.squares > 0)
