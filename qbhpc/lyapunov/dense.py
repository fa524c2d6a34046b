"""The projected equation K Y + Y Kᵀ = F Fᵀ, solved for a factor of Y. Nothing here communicates.

Y itself would lose half the digits of the factor's small directions, which the small singular values depend on.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg as la

from qbhpc.runtime.arrays import EPS, Array
from qbhpc.solvers.dissipative import Unsuitable

# Newton's iteration with scaling needs about ten steps for any sectorial matrix.
_MOST_SIGN_STEPS = 40
_UNSTABLE = "the projected A is not stable"


class SmallPencil(Protocol):
    """A small K whose eigenvalues have positive real parts. With `transposed`, Kᵀ stands in its place."""

    K: Array

    def factor(self, F: Array, transposed: bool) -> Array:
        """L with Y = L Lᵀ, and no more columns than rows."""

    def response(self, frequency: float, block: Array, transposed: bool) -> Array:
        """(iω + K)⁻¹ times a block."""


def small_pencil(K: Array, symmetric: bool) -> SmallPencil:
    return _Symmetric(K) if symmetric else _General(K)


class _Symmetric:
    """In the basis of K's eigenvectors, Y is a Cauchy-like matrix."""

    def __init__(self, K: Array) -> None:
        self.K = K

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh((self.K + self.K.T) / 2)
        if (values <= 0).any():
            raise Unsuitable(_UNSTABLE)
        return values, vectors

    def factor(self, F: Array, transposed: bool) -> Array:
        values, vectors = self._modes
        return vectors @ _cauchy_cholesky(values, vectors.T @ _narrowed(F))

    def response(self, frequency: float, block: Array, transposed: bool) -> Array:
        values, vectors = self._modes
        return real_times(vectors, real_times(vectors.T, block) / (values + 1j * frequency)[:, None])


class _General:
    """By the matrix sign function, as K's eigenvectors may be nearly dependent."""

    def __init__(self, K: Array) -> None:
        self.K = K
        self._shifted: dict[float, tuple[Array, Array]] = {}

    @cached_property
    def _newton_steps(self) -> list[tuple[float, Array]]:
        """The scale c and the inverse of each iterate of K ← (c K + K⁻¹ / c) / 2, which tends to I."""
        K, identity = self.K, np.eye(len(self.K))
        steps: list[tuple[float, Array]] = []
        # The distance is squared by each step, so the last one leaves round-off.
        distance = np.inf
        while len(K) and distance > EPS**0.5:
            if len(steps) == _MOST_SIGN_STEPS:
                raise Unsuitable(_UNSTABLE)
            inverse, distance = la.inv(K, check_finite=False), float(np.linalg.norm(K - identity, 1))
            scale = float(np.linalg.norm(inverse) / np.linalg.norm(K)) ** 0.5
            steps.append((scale, inverse))
            K = (scale * K + inverse / scale) / 2
        return steps

    def factor(self, F: Array, transposed: bool) -> Array:
        F = _narrowed(F)
        for scale, inverse in self._newton_steps:
            F = _narrowed(np.hstack([scale * F, (inverse.T if transposed else inverse) @ F]) / (2 * scale) ** 0.5)
        return F / 2**0.5

    def response(self, frequency: float, block: Array, transposed: bool) -> Array:
        if not block.size:
            return block
        if frequency not in self._shifted:
            self._shifted[frequency] = la.lu_factor(self.K + 1j * frequency * np.eye(len(self.K)), check_finite=False)
        return la.lu_solve(self._shifted[frequency], block, trans=int(transposed), check_finite=False)


def real_times(real: Array, block: Array) -> Array:
    """A real matrix times a complex one, at the cost of real products."""
    return (real @ np.ascontiguousarray(block, dtype=complex).view(float)).view(complex)


def _narrowed(F: Array) -> Array:
    """A factor of F Fᵀ with no more columns than rows."""
    if F.shape[1] <= len(F) or not len(F):
        return F[:, : len(F)]
    return la.qr(F.T, mode="raw", check_finite=False)[1].T


def _cauchy_cholesky(values: Array, F: Array) -> Array:
    """The pivoted Cholesky factor of Y_ij = F_i · F_j / (λ_i + λ_j), by Hammarling's method.

    Each Schur complement has the same form, with a rank-one change of F. It ends at the level of round-off.
    """
    F = np.array(F, order="F")
    columns: list[Array] = []
    diagonal = np.einsum("ij,ij->i", F, F) / values
    negligible = EPS**2 * diagonal.sum()
    while len(columns) < len(F) and diagonal[pivot := diagonal.argmax()] > negligible:
        direction = F[pivot] / np.linalg.norm(F[pivot])
        column = F @ direction / (values + values[pivot])
        columns.append(column * (2 * values[pivot]) ** 0.5)
        F = la.blas.dger(-2 * values[pivot], column, direction, a=F, overwrite_a=True)
        F[pivot] = 0
        diagonal = np.einsum("ij,ij->i", F, F) / values
    return np.array(columns).reshape(len(columns), len(F)).T
