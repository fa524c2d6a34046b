"""The singular values of Xᵀ E Z, and how strongly they depend on what the factors lack."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from qbhpc.linalg.compression import svd
from qbhpc.linalg.tall import Tall, inner
from qbhpc.lyapunov.part import Part
from qbhpc.runtime.arrays import EPS, Array
from qbhpc.runtime.collective import maximum, on_root, total
from qbhpc.runtime.errors import NumericalError
from qbhpc.solvers.pencil import Pencil

_PROBES = 4
# Two samples of what a lightly damped mode lacks give less than this part of it about once in five hundred.
_SAMPLE_SAFETY = 30


class Balancing(Protocol):
    """Singular values above round-off, and their bases."""

    sigma: Array

    def bases(self, order: int) -> tuple[Array, Array]:
        """This rank's rows of V and W. Collective."""


class Hankel:
    """The SVD Xᵀ E Z = U Σ Yᵀ, where Z and X are weighted parts side by side. Collective.

    `sigma` has the singular values that stand above round-off, whose size is `noise`.
    """

    def __init__(self, pencil: Pencil, reach: Sequence[Part], observe: Sequence[Part]) -> None:
        self._pencil, self._parts = pencil, (reach, observe)
        layout = pencil.layout
        self._Z, self._X = (Tall(layout, [b for part in parts for b in part.factor.blocks]) for parts in self._parts)
        right, left = (np.concatenate([np.full(p.factor.width, p.weight) for p in parts]) for parts in self._parts)
        products = [self._X.inner(pencil.E() @ panel) for panel in self._Z.panels(max(24, 2_000_000 // layout.n))]
        matrix = left[:, None] * np.hstack([np.zeros((len(left), 0)), *products]) * right
        if not np.isfinite(matrix).all():
            raise NumericalError("the singular values overflow. Lower the scaling, or rescale the system.")
        U, sigma, Yt = on_root(layout.comm, _complete_svd, matrix)
        self._U, self._Y = left[:, None] * U, right[:, None] * Yt.T

        z, x = (np.sqrt(sum(part.weight**2 * part.factor.squares for part in parts)) for parts in self._parts)
        overlap = x * pencil.E().absolute_times(z)
        self.noise = 4 * EPS * float(total(layout.comm, overlap.sum()))
        self.sigma = sigma[sigma > self.noise]

    def bases(self, order: int) -> tuple[Array, Array]:
        """This rank's rows of V = Z Y Σ^(−1/2) and W = X U Σ^(−1/2), for the leading singular values."""
        root = np.sqrt(self.sigma[:order])
        return self._Z.times(self._Y[:, :order] / root), self._X.times(self._U[:, :order] / root)

    def sensitivities(self, order: int) -> tuple[Array, Array]:
        """s[k, i]: if part k lacks a factor of scaled size δ, σ_i is too small by about (δ s[k, i])² / 2, relative.

        Columns D added to Z raise σ_i² by ‖Dᵀ Eᵀ X u_i‖² to first order. Directions beyond the order
        could rise past σ_order, so a few random ones among them count against the last value.
        Where samples of D are known and show more, as they do for a lightly damped mode, they count instead.
        Also returns the relative errors from inexact solves, which count in full, not squared.
        """
        pencil, result, inexact = self._pencil, [], np.zeros(order)
        sides = zip(self._parts, (self._X, self._Z), (self._U, self._Y), (True, False), strict=True)
        for parts, other, vectors, transposed in sides:
            rest = vectors[:, order:]
            probes = rest @ np.random.default_rng(0).standard_normal((rest.shape[1], _PROBES)) / _PROBES**0.5
            seen = pencil.E(transposed) @ other.times(np.hstack([vectors[:, :order], probes]))
            for part in parts:
                inexact += part.weight * self._effect(part.response, seen[:, :order]) / self.sigma[:order]
                squares = np.einsum("i,ij,ij->j", part.scale() ** 2, seen, seen)
                norms = part.sources * part.weight**2 * total(pencil.layout.comm, squares)
                if part.error:
                    measured = part.weight * self._effect(part.missing, seen) / part.error
                    norms = np.maximum(norms, _SAMPLE_SAFETY * measured**2)
                norms[order - 1] = max(norms[order - 1], norms[order:].sum())
                result.append(np.sqrt(norms[:order]) / self.sigma[:order])
        return np.array(result), inexact

    def _effect(self, added: Array | None, seen: Array) -> Array:
        if added is None or not added.shape[1]:
            return np.zeros(seen.shape[1])
        return np.linalg.norm(inner(self._pencil.layout, added, seen), axis=0)

    def hidden(self) -> float:
        """The largest singular value that what Z lacks and what X lacks could make between them."""
        z, x = (sum(part.weight * part.error * part.scale() for part in parts) for parts in self._parts)
        return max(maximum(self._pencil.layout.comm, x * self._pencil.E().absolute_times(np.asarray(z))), 0.0)


def _complete_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """With square U and Y: the directions that one factor has and the other does not see count too."""
    size = max(matrix.shape)
    if min(matrix.shape) == 0:
        return np.eye(matrix.shape[0]), np.zeros(0), np.eye(matrix.shape[1])
    U, sigma, Yt = svd(matrix)
    if U.shape[1] < U.shape[0]:
        U = np.hstack([U, np.linalg.qr(U, mode="complete")[0][:, len(sigma) : size]])
    elif Yt.shape[0] < Yt.shape[1]:
        Yt = np.vstack([Yt, np.linalg.qr(Yt.T, mode="complete")[0][:, len(sigma) : size].T])
    return U, sigma, Yt
