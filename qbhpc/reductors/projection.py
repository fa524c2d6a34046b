"""The Petrov-Galerkin projection that every method ends with."""

import numpy as np

from qbhpc.linalg.sparse import SparseOperator
from qbhpc.linalg.tall import inner
from qbhpc.reductors.polynomials import project_polynomials
from qbhpc.runtime.arrays import EPS, Array
from qbhpc.runtime.collective import on_root, total
from qbhpc.runtime.errors import NumericalError
from qbhpc.systems.full import FullSystem
from qbhpc.systems.reduced import ReducedModel
from qbhpc.terms.reduced import PolynomialTerm


def biorthogonalise(system: FullSystem, V: Array, W: Array) -> Array:
    """A basis of W's span with Wᵀ E V = I. Collective."""
    EV = V if system.E is None else SparseOperator.of(system.E) @ V
    return W @ on_root(system.comm, _inverse, inner(system.layout, W, EV)).T


def _inverse(mass: Array) -> Array:
    if not np.isfinite(mass).all() or np.linalg.cond(mass) > 0.1 / EPS:
        raise NumericalError("the projected mass matrix Wᵀ E V is singular. Try another order.")
    return np.linalg.inv(mass)


def project(system: FullSystem, V: Array, W: Array) -> ReducedModel:
    """Wᵀ f(x₀ + V z, u), on every rank, for this rank's rows of bases with Wᵀ E V = I. Collective.

    It lacks the terms that are not polynomials of degree up to 3, which `sampling.reduced_model` adds.
    """
    layout, r = system.layout, V.shape[1]
    # x = affine · (1, z), so index 0 of each projected matrix holds what x₀ adds to the lower degrees.
    affine = np.column_stack([system.x0, V])
    A, *bilinear = (
        np.zeros((r, 1 + r)) if matrix is None else inner(layout, W, SparseOperator.of(matrix) @ affine)
        for matrix in (system.A, *system.N)
    )
    H = (
        np.zeros((r, 1 + r, 1 + r))
        if system.hessian is None
        else system.hessian.project(W, affine).reshape(r, 1 + r, -1)
    )
    N, B = np.array(bilinear), inner(layout, W, system.B)
    A[:, 0] += inner(layout, W, system.constant[:, None])[:, 0]

    terms: tuple[PolynomialTerm, ...] = ()
    if (polynomial := project_polynomials(system, V, W)) is not None:
        # The monomials are sorted triples of indices into (1, z, u).
        G, (i, j, k) = polynomial.G, polynomial.monomials.T
        in_H, in_N = (i == 0) & (k <= r), (i == 0) & (j <= r) & (k > r)
        H[:, j[in_H], k[in_H]] += G[:, in_H] / 2
        H[:, k[in_H], j[in_H]] += G[:, in_H] / 2
        N[k[in_N] - r - 1, :, j[in_N]] += G[:, in_N].T
        rest = ~(in_H | in_N)
        terms = (PolynomialTerm(G[:, rest], polynomial.monomials[rest]),) if rest.any() else ()
    return ReducedModel(
        A=A[:, 1:] + H[:, 0, 1:] + H[:, 1:, 0],
        H=H[:, 1:, 1:].reshape(r, -1),
        N=N[:, :, 1:].copy(),
        B=B + N[:, :, 0].T,
        C=inner(layout, system.Ct, V),
        D=system.D.copy(),
        constant=A[:, 0] + H[:, 0, 0],
        y0=total(system.comm, system.x0 @ system.Ct),
        u0=system.u0.copy(),
        terms=terms,
    )
