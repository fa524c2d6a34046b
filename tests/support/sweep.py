"""Seeded random systems that are larger than their Gramians' ranks, and a dense oracle that works on factors."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import qbhpc

KINDS = ("diffusion", "collocated", "convection", "non-normal", "lightly damped", "badly scaled")
# The oracle's own round-off, at singular values down to 1e-7 of the first.
ORACLE = 1e-9


@dataclass
class Sample:
    """H has the entries (row, i, j, value). `rows` and `columns` are the units of the equations and the states."""

    A: np.ndarray
    E: np.ndarray
    B: np.ndarray
    C: np.ndarray
    N: np.ndarray | None = None
    H: tuple | None = None
    rows: np.ndarray | float = 1.0
    columns: np.ndarray | float = 1.0
    J: np.ndarray | None = None

    def distributed(self, comm=None):
        n = len(self.A)
        left, right = np.broadcast_to(self.rows, n), np.broadcast_to(self.columns, n)
        parts = {name: sp.csr_matrix(left[:, None] * getattr(self, name) * right) for name in "AE"}
        if self.H is not None:
            row, i, j, value = self.H
            parts["H"] = sp.coo_matrix((value * left[row] * right[i] * right[j], (row, i * n + j)), (n, n * n))
            parts["N"] = [sp.csr_matrix(left[:, None] * self.N * right), *[None] * (self.B.shape[1] - 1)]
        if self.J is not None:
            parts["J"] = sp.csr_matrix(self.J * right)
        return qbhpc.QBSystem(**parts, B=left[:, None] * self.B, C=self.C * right, comm=comm)


def mesh(rng):
    """The differences along the edges of a line or a rectangle whose ends are held at zero."""
    shape = [(1, int(rng.integers(90, 130))), tuple(rng.integers(9, 12, 2))][rng.integers(2)]
    steps = [np.eye(k + 1, k) - np.eye(k + 1, k, -1) for k in shape]
    across = [np.kron(steps[0], np.eye(shape[1]))] if shape[0] > 1 else []
    return np.vstack([np.kron(np.eye(shape[0]), steps[1]), *across])


def ports(rng, n, count):
    """Points, patches and noise."""
    widths, starts = rng.choice([1, 8, n], count), rng.integers(0, n, count)
    return rng.standard_normal((n, count)) * ((np.arange(n)[:, None] - starts) % n < widths)


def sample(seed):
    """Of the kind KINDS[seed % 6]. Half have a mass matrix, and two thirds have H and N₁."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    D = mesh(rng)
    n, edges = D.shape[1], len(D)
    S = D.T * 10 ** rng.uniform(-0.7, 0.7, edges) @ D
    S /= la.eigvalsh(S)[0]
    E = np.eye(n) if seed // len(KINDS) % 2 else np.diag(rng.uniform(0.1, 1, n)) + abs(D).T @ abs(D) / 6
    upper = np.triu(S != 0, 1) * rng.uniform(0.5, 1, (n, n))
    skew = (upper - upper.T) / np.abs(la.eigvalsh(1j * (upper - upper.T), S)).max()
    B, C = ports(rng, n, rng.integers(1, 4)), ports(rng, n, rng.integers(1, 4)).T
    system = Sample(-S, E, B, C)
    if kind == "collocated":
        B = ports(rng, n, rng.integers(1, 12))
        system = replace(system, B=B, C=B.T)
    elif kind == "convection":
        system.A = system.A + 10 ** rng.uniform(-1, 1.2) * skew
    elif kind == "non-normal":
        # Similar to a symmetric pencil, and in half the cases with an E that is not symmetric either.
        T = np.eye(n) + rng.uniform(0.05, 0.9) * np.eye(n, k=1)
        system = replace(system, A=-S @ T, E=E @ T) if rng.integers(2) else replace(system, A=-T @ S @ la.inv(T))
    elif kind == "lightly damped":
        # The oscillators cut a line into pieces, which must not keep the inputs from the outputs.
        C += 0.01 * rng.standard_normal(C.shape)
        for first in 2 * rng.choice(n // 2, 3, replace=False):
            pair = [first, first + 1]
            for matrix in (system.A, E):
                matrix[pair], matrix[:, pair] = 0, 0
            damping = 10 ** rng.uniform(-4, -0.7)
            system.A[np.ix_(pair, pair)] = 10 ** rng.uniform(0, 2) * np.array([[-damping, 1], [-1, -damping]])
            E[pair, pair], B[pair] = 1, 10 ** rng.uniform(-4, 0)
    elif kind == "badly scaled":
        system.A = system.A + rng.choice([0, 1]) * skew
        system.rows, system.columns = 10 ** rng.uniform(-3, 3, (2, n))
    if rng.integers(3):
        row, j = np.nonzero(S)
        size = 10 ** rng.uniform(-1, 1)
        system.H, system.N = (row, row, j, size * rng.standard_normal(len(row))), np.diag(size * ports(rng, n, 1)[:, 0])
    return system


def constrained_sample(seed):
    """With a constraint on every fourth state, and a shear that feeds disturbances as far as leaves them stable."""
    system, rng = sample(seed), np.random.default_rng([seed, 2])
    n = len(system.A)
    J = (np.eye(n) * rng.uniform(0.3, 1, n) - np.eye(n, k=1) + np.eye(n, k=6) * rng.uniform(0.3, 1, n))[::4]
    T, shear = la.null_space(J), np.outer(*ports(rng, n, 2).T) * 10 ** rng.uniform(0, 3)
    while la.eigvals(T.T @ (system.A + 1.2 * shear) @ T, T.T @ system.E @ T).real.max() > 0 and shear.any():
        shear = np.round(shear / 2, 6) * (np.abs(shear).max() > 1e-3)
    return replace(system, A=system.A + shear, J=J, rows=system.columns)


def narrowed(F):
    U, sizes, _ = la.svd(F, full_matrices=False, lapack_driver="gesvd")
    return (U * sizes)[:, sizes > 1e-14 * sizes[0]]


def lyapunov_factor(A, E, F):
    """Z with A Z Zᵀ Eᵀ + E Z Zᵀ Aᵀ + F Fᵀ = 0, by Smith's doubling of a Cayley transform."""
    magnitudes = np.abs(la.eigvals(la.solve(E, A)))
    p = (magnitudes.min() * magnitudes.max()) ** 0.5
    Z, T = (2 * p) ** 0.5 * la.solve(A - p * E, F), la.solve(A - p * E, A + p * E)
    while la.norm(T) > 1e-16:
        Z, T = np.hstack([Z, T @ Z]), T @ T
        Z = np.linalg.qr(Z.T, mode="r").T if Z.shape[1] > len(Z) else Z
    return narrowed(Z)


def singular_values(system):
    """Of the truncated Gramians, in the units in which the system was made."""
    A, E, n = system.A, system.E, len(system.A)
    T = np.eye(n) if system.J is None else la.null_space(system.J)

    def factor(A, E, F):
        return T @ lyapunov_factor(T.T @ A @ T, T.T @ E @ T, T.T @ F)

    Z, X = factor(A, E, system.B), factor(A.T, E.T, system.C.T)
    if system.H is not None:
        row, i, j, value = system.H
        row, i, j, value = np.r_[row, row], np.r_[i, j], np.r_[j, i], np.r_[value, value] / 2

        def products(rows, left, right):
            kept = np.outer(*(la.norm(M, axis=0) / la.norm(M) for M in (left, right))) > 1e-10
            a, b = np.nonzero(kept)
            return sp.csr_matrix((value, (rows, np.arange(len(rows)))), (n, len(rows))) @ (left[:, a] * right[:, b])

        reach, observe = [products(row, Z[i], Z[j]), system.N @ Z], [products(j, Z[i], X[row]), system.N.T @ X]
        Z = np.hstack([Z, factor(A, E, np.linalg.qr(np.hstack(reach).T, mode="r").T)])
        X = np.hstack([X, factor(A.T, E.T, np.linalg.qr(np.hstack(observe).T, mode="r").T)])
    return la.svdvals(X.T @ E @ Z)


def trial(system, seed):
    """The report for a random order and accuracy, and each value's true error as a share of the reported one."""
    rng, exact = np.random.default_rng([seed, 1]), singular_values(system)
    order = int(min(rng.integers(3, 25), np.count_nonzero(exact > 1e-7 * exact[0])))
    with system.distributed() as distributed:
        result = qbhpc.balanced_truncation(distributed, order, accuracy=10.0 ** -rng.choice([2, 4, 4, 6]))
    reported = np.array(result.report["singular_value_errors"])
    return result.report, np.abs(result.singular_values[:order] / exact[:order] - 1) / (reported + ORACLE)
