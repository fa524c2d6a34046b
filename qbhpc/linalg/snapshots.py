"""Snapshots that are compressed as they come, and can still be told apart."""

import numpy as np
import scipy.linalg as la

from qbhpc.linalg.compression import Factor
from qbhpc.linalg.layout import RowLayout
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import maximum

# An integrator controls small states absolutely, so rows further below the largest are not accurate to their own size.
_SMALLEST_SCALE = 1e-4


class SimulatedFactor(Factor):
    """A factor of vectors that come from time steps."""

    def scale(self) -> Array:
        scale = super().scale()
        return np.maximum(scale, _SMALLEST_SCALE * maximum(self.layout.comm, scale))


class Snapshots(SimulatedFactor):
    """The k-th snapshot is this factor times column k of `coefficients`, which every rank holds."""

    def __init__(self, layout: RowLayout, tolerance: float) -> None:
        super().__init__(layout, tolerance)
        self.coefficients = np.zeros((0, 0))

    def extend(self, block: Array, coefficients: Array) -> None:
        """Add the snapshots block · coefficients. The block is what counts in the Gramian. Collective."""
        self.coefficients = la.block_diag(self.coefficients, coefficients)
        self.add(block)

    def snapshot(self, k: int) -> Array:
        """This rank's rows of the k-th."""
        return self.times(self.coefficients[:, [k]])[:, 0]

    def rotate(self, small: Array, lost: Array | None = None) -> None:
        self.coefficients = small.T @ self.coefficients
        super().rotate(small, lost)
