"""Mechanical systems M q'' + D q' + K q = b u with the output bᵀ q."""

import numpy as np
import scipy.linalg as la

from support import sweep


def cantilever(elements, length, stiffness, density):
    """M and K of a clamped Euler-Bernoulli beam from Hermite elements, and the deflection of its tip."""
    h, (points, weights) = length / elements, np.polynomial.legendre.leggauss(4)
    cubics = np.polynomial.polynomial
    shapes = np.array([[1, 0, -3, 2], [0, h, -2 * h, h], [0, 0, 3, -2], [0, 0, -h, h]]).T
    values, curvatures = (cubics.polyval((points + 1) / 2, c) for c in (shapes, cubics.polyder(shapes, 2) / h**2))
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        for matrix, factor, f in ((M, density, values), (K, stiffness, curvatures)):
            matrix[first : first + 4, first : first + 4] += factor * h / 2 * (f * weights) @ f.T
    return M[2:, 2:], K[2:, 2:], np.eye(2 * elements)[-2]


def first_order(M, D, K, b):
    """For the state (q, q')."""
    eye = np.eye(len(M))
    A, E = np.block([[0 * eye, eye], [-K, -D]]), la.block_diag(eye, M)
    return sweep.Sample(A, E, np.r_[0 * b, b][:, None], np.r_[b, 0 * b][None])


def modal_singular_values(M, K, b, alpha, beta, shift=0.0):
    """For D = αM + βK, from the cross Gramian in modal coordinates, where no unit can spoil a dense solver."""
    scale = np.diag(K) ** -0.5
    flexibilities, modes = la.eigh(M * np.outer(scale, scale), K * np.outer(scale, scale))
    frequencies = flexibilities**-0.5
    gains = b * scale @ modes * frequencies
    A = la.block_diag(*([[-shift, w], [-w, -shift - alpha - beta * w**2]] for w in frequencies))
    cross = la.solve_sylvester(A, A, -np.outer(np.kron(gains, [0, 1]), np.kron(gains / frequencies, [1, 0])))
    return np.sort(np.abs(la.eigvals(cross)))[::-1]
