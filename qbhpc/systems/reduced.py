"""The reduced model: small dense arrays that need neither MPI nor PETSc."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qbhpc.runtime.arrays import EPS, Array
from qbhpc.runtime.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedModel:
    """x' = A x + H (x ⊗ x) + Σ N[k] x u_k + B u, y = C x + D u.

    A is r × r, H is r × r², N is m × r × r, B is r × m, C is p × r and D is p × m. Balancing methods
    also give `singular_values`, those beyond r included. `provenance` says how the model was made.
    """

    A: Array
    H: Array
    N: Array
    B: Array
    C: Array
    D: Array
    singular_values: Array | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if np.ndim(self.B) != 2 or np.ndim(self.C) != 2:
            raise InputError("B and C of a reduced model must be matrices.")
        (r, m), p = np.shape(self.B), len(self.C)
        shapes = {"A": (r, r), "H": (r, r * r), "N": (m, r, r), "B": (r, m), "C": (p, r), "D": (p, m)}
        for name, shape in shapes.items():
            array = np.asarray(getattr(self, name))
            if array.shape != shape:
                raise InputError(f"{name} of the reduced model has shape {array.shape}, but B and C need {shape}.")
            if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
                raise InputError(f"{name} of the reduced model has entries that are not finite real numbers.")
            object.__setattr__(self, name, array.astype(float, copy=False))
        if self.singular_values is not None and len(self.singular_values) < r:
            raise InputError(f"a reduced model of order {r} needs that many singular values, or none.")

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.C)

    def spectral_abscissa(self) -> float:
        """The largest real part of an eigenvalue of A. The origin is stable if it is negative."""
        return float(np.linalg.eigvals(self.A).real.max())

    def stability_radius(self) -> float | None:
        """Without input, xᵀΣx decreases while ‖x‖ is below this; Σ holds the leading singular values.

        None where there is no such certificate, and infinite for a certified model with H = 0.
        """
        if self.singular_values is None:
            return None
        sigma = self.singular_values[: self.order]
        weighted = sigma[:, None] * self.A
        decay = np.linalg.eigvalsh(-(weighted + weighted.T))[0]
        if decay <= 10 * self.order * EPS * np.linalg.norm(weighted, 2):
            return None
        growth = 2 * sigma[0] * np.linalg.norm(self.H, 2)
        return float(decay / growth) if growth else float("inf")

    def to_pymor(self) -> Any:
        """A pyMOR LTIModel, or a BilinearModel if N is not zero. H must be zero."""
        from qbhpc.adapters.pymor_models import pymor_model

        if self.H.any():
            raise InputError(
                "pyMOR has no model with a quadratic term. Only linear and bilinear models can be converted."
            )
        return pymor_model(self.A, self.N, self.B, self.C, self.D)

    def __repr__(self) -> str:
        return f"<ReducedModel: order {self.order}, {self.inputs} inputs, {self.outputs} outputs>"
