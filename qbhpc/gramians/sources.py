"""The right-hand sides of the Lyapunov equations, and the iterations that start from them."""

import numpy as np

from qbhpc.checkpoints.session import pause
from qbhpc.gramians.cubic import CubicTensor
from qbhpc.linalg.compression import Factor
from qbhpc.linalg.sparse import SparseOperator
from qbhpc.linalg.tall import Tall
from qbhpc.lyapunov.adi import ADI
from qbhpc.runtime.arrays import Array
from qbhpc.systems.full import FullSystem


def linear_iterations(system: FullSystem, *tolerances: float) -> list[ADI]:
    """For P₁ and Q₁, with a tolerance for each. Collective."""
    sides = zip((system.B, system.Ct), (False, True), tolerances, strict=True)
    return [ADI(Tall(system.layout, [rhs.copy()]), transposed, tolerance) for rhs, transposed, tolerance in sides]


def nonlinear_degrees(system: FullSystem) -> list[int]:
    """Of the Gramians beyond P₁ and Q₁ that an expansion has: 2 for H and N_k, and 3 for its terms."""
    quadratic = system.hessian is not None or any(N is not None for N in system.N)
    return [2] * quadratic + [3] * bool(system.terms)


def quadratic_iterations(system: FullSystem, Z: Array, X: Array, *tolerances: float) -> list[ADI]:
    """For what H and N_k add to P = Z Zᵀ and Q = X Xᵀ, with a tolerance for each. Collective."""
    iterations = []
    for other, tolerance in zip((None, X), tolerances, strict=True):
        source = quadratic_source(system, Z, other, tolerance)
        iterations.append(ADI(source, other is not None, tolerance, source.dropped))
    return iterations


def cubic_iterations(system: FullSystem, Z: Array, X: Array, tolerance: float, pair_tolerance: float) -> list[ADI]:
    """For the sources G (P ⊗ P ⊗ P) Gᵀ and G² (P ⊗ P ⊗ Q) G²ᵀ. Collective."""
    G, iterations = CubicTensor(system), []
    pairs = G.pairs(Z, pair_tolerance)
    for other, transposed in ((Z, False), (X, True)):
        source = Factor(system.layout, tolerance, sampled=True)
        for panel in G.panels(pairs, other, unfolded=transposed):
            source.add_significant(panel)
            pause()
        source.compress()
        iterations.append(ADI(source, transposed, tolerance, max(source.dropped, pairs.dropped)))
    return iterations


def quadratic_source(system: FullSystem, Z: Array, X: Array | None, tolerance: float) -> Factor:
    """A compressed factor F, built from a few of the rank² columns at a time. Collective.

    Without X:  F Fᵀ = H (P ⊗ P) Hᵀ + Σ N_k P N_kᵀ,      P = Z Zᵀ.
    With X:     F Fᵀ = H² (P ⊗ Q) H²ᵀ + Σ N_kᵀ Q N_k,    Q = X Xᵀ.
    """
    source, hessian = Factor(system.layout, tolerance, sampled=True), system.hessian
    for N in system.N:
        if N is not None:
            source.add_significant(SparseOperator.of(N, transposed=X is not None) @ (Z if X is None else X))
    if hessian is not None:
        for panel in hessian.panels(Z) if X is None else hessian.mode2.panels(Z, X):
            source.add_significant(panel)
            pause()
    source.compress()
    return source


def sampled_source(system: FullSystem, Z: Array, X: Array | None, degree: int, samples: int) -> Array:
    """A few columns Y for which Y Yᵀ is an unbiased estimate of a source, at one product each. Collective."""
    rng, other = np.random.default_rng(0), Z if X is None else X
    result = np.zeros((system.layout.local, samples))

    def mixed(factor: Array) -> Array:
        return factor @ rng.standard_normal((factor.shape[1], samples))

    if degree == 3:
        return CubicTensor(system).columnwise(mixed(Z), mixed(Z), mixed(other), X is not None) / samples**0.5
    for N in system.N:
        if N is not None:
            result += SparseOperator.of(N, transposed=X is not None) @ mixed(other)
    if system.hessian is not None:
        hessian, left, right = system.hessian if X is None else system.hessian.mode2, mixed(Z), mixed(other)
        result += np.hstack([hessian.apply(left[:, [k]], right[:, [k]]) for k in range(samples)])
    return result / samples**0.5
