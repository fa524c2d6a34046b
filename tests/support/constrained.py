"""Small systems with a constraint J x = g, and their oracles on an explicit basis of J's null space."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp

import qbhpc
from support import dense as oracle


@dataclass
class Constrained:
    """`free` is the system without J. With `Bp`, the constraint is J x = g + Bp u."""

    free: oracle.Dense
    J: np.ndarray
    g: np.ndarray
    Cp: np.ndarray | None = None
    Bp: np.ndarray | None = None

    def split(self, **extra):
        return self.free.distributed(J=self.J, g=self.g, Cp=self.Cp, **extra)

    def whole(self, order=None, sign=1.0):
        """With the multipliers among the states, which are then put in the given order."""
        free, (q, n) = self.free, self.J.shape
        order = np.arange(n + q) if order is None else order
        Cp = np.zeros((0, q)) if self.Cp is None else self.Cp
        A = np.block([[free.A, self.J.T], [sign * self.J, np.zeros((q, q))]])
        B = np.vstack([free.B, np.zeros((q, free.B.shape[1])) if self.Bp is None else -sign * self.Bp])
        A, E, *N = (M[np.ix_(order, order)] for M in (A, *(np.pad(M, (0, q)) for M in (free.E, *free.N))))
        H = np.pad(free.tensor, (0, q))[np.ix_(order, order, order)].reshape(n + q, -1)
        constant = qbhpc.Term("f", f=np.append(np.zeros(n), -sign * self.g)[order])
        C, D = la.block_diag(free.C, Cp)[:, order], np.pad(free.D, ((0, len(Cp)), (0, 0)))
        return qbhpc.QBSystem(A=A, E=E, N=N, H=H, B=B[order], C=C, D=D, terms=[constant] * bool(self.g.any()))

    def on_null_space(self):
        """The ordinary system that it is for g = 0."""
        free, T = self.free, la.null_space(self.J)
        H = np.einsum("ra,rij,ib,jc->abc", T, free.tensor, T, T, optimize=True).reshape(T.shape[1], -1)
        return oracle.Dense(T.T @ free.A @ T, T.T @ free.B, free.C @ T, T.T @ free.E @ T, H, T.T @ free.N @ T, free.D)

    def response(self, u, times, x0=None):
        """States, multipliers and outputs, one row a time. With Bp, the multipliers lack the part of u'."""
        free, T, pseudo = self.free, la.null_space(self.J), la.pinv(self.J)
        along = T @ la.solve(T.T @ free.E @ T, T.T)
        # The part of x that the constraint fixes, chosen so that its rate has no share in the other equations.
        fixed = pseudo - along @ free.E @ pseudo

        def state(t, z):
            return z + fixed @ (self.g if self.Bp is None else self.g + self.Bp @ u(t))

        def force(t, x):
            return free.A @ x + free.H @ np.kron(x, x) + u(t) @ (free.N @ x) + free.B @ u(t)

        start = np.zeros(len(T)) if x0 is None else along @ free.E @ x0
        path = solve_ivp(
            lambda t, z: along @ force(t, state(t, z)), times[[0, -1]], start, "LSODA", times, rtol=1e-10, atol=1e-12
        )
        x = np.array([state(t, z) for t, z in zip(times, path.y.T, strict=True)])
        f = np.array([force(t, row) for t, row in zip(times, x, strict=True)])
        p = (f @ (free.E @ along).T - f) @ pseudo
        y = x @ free.C.T + np.array([free.D @ u(t) for t in times])
        return x, p, y if self.Cp is None else np.hstack([y, p @ self.Cp.T])


def constrained_system(seed, n=9, constraints=3, pressure=False, inflow=False):
    """Dissipative, and so stable on any subspace."""
    rng = np.random.default_rng([seed, 1])
    J, g, Cp = (rng.standard_normal(shape) for shape in ((constraints, n), constraints, (1, constraints)))
    return Constrained(oracle.dissipative_system(seed, n, 0.1), J, 0.2 * g * inflow, Cp if pressure else None)


def enclosed(system):
    """With a last constraint that is minus the sum of the others, and whose multiplier no output sees."""
    J, g = (np.concatenate([M, -M.sum(axis=0, keepdims=True)]) for M in (system.J, system.g))
    return replace(system, J=J, g=g, Cp=None if system.Cp is None else np.pad(system.Cp, ((0, 0), (0, 1))))
