"""The right-hand sides that the quadratic and bilinear terms give the Lyapunov equations."""

from qbhpc.linalg.compression import Factor
from qbhpc.linalg.sparse import SparseOperator
from qbhpc.runtime.arrays import Array
from qbhpc.systems.qbsystem import QBSystem


def nonlinear_source(system: QBSystem, Z: Array, X: Array | None, tolerance: float) -> Factor:
    """A compressed factor F, built from a few of the rank² columns at a time. Collective.

    Without X:  F Fᵀ = H (P ⊗ P) Hᵀ + Σ N_k P N_kᵀ,      P = Z Zᵀ.
    With X:     F Fᵀ = H² (P ⊗ Q) H²ᵀ + Σ N_kᵀ Q N_k,    Q = X Xᵀ.
    """
    source, hessian = Factor(system._layout, tolerance), system._hessian
    for N in system._N:
        if N is not None:
            source.add_significant(SparseOperator.of(N, transposed=X is not None) @ (Z if X is None else X))
    if hessian is not None:
        for panel in hessian.panels(Z) if X is None else hessian.mode2.panels(Z, X):
            source.add_significant(panel)
    source.compress()
    return source
