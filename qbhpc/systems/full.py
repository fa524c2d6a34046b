"""The full system as the numerical code sees it. `QBSystem` is the thin public class over it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from qbhpc.linalg.hessian import DistributedHessian
from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.ordering import Renumbering
from qbhpc.runtime.arrays import Array
from qbhpc.systems.dynamics import Dynamics


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FullSystem:
    """E x' = A x + H (x ⊗ x) + Σ N[k] x u_k + B u, y = C x + D u, with its rows split as in `layout`.

    B and Ct, which is Cᵀ, are this rank's rows. None stands for E = I, and for an H or N[k] of zero.
    A copy by `dataclasses.replace` shares the Mats, so only one of the two may be destroyed.

    shift: the default shift for the Gramians.
    user_order: the way back to the user's numbering, if the states were renumbered for the row split.
    source: for the report, the file that the system was read from.
    caveat: a warning, given the method and the order, where the result is known to be poor.
    """

    layout: RowLayout
    A: PETSc.Mat
    E: PETSc.Mat | None
    N: list[PETSc.Mat | None]
    hessian: DistributedHessian | None
    B: Array
    Ct: Array
    D: Array
    name: str
    shift: float
    user_order: Renumbering | None = None
    source: dict[str, Any] | None = None
    caveat: Callable[[str, int], str | None] | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.layout.comm

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.Ct.shape[1]

    @property
    def is_linear(self) -> bool:
        return self.hessian is None and all(N is None for N in self.N)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The right-hand side and its Jacobian. The first use is collective."""
        return Dynamics(self.layout, self.E, self.A, self.N, self.hessian, self.B)

    def to_user_order(self, block: Array) -> Array:
        """This rank's rows of a tall block, from the ordering of the system's Mats to the user's. Collective."""
        return block if self.user_order is None else self.user_order.forward(block)

    def from_user_order(self, block: Array) -> Array:
        """The inverse of `to_user_order`. Collective."""
        return block if self.user_order is None else self.user_order.backward(block)

    def destroy(self) -> None:
        """Free the Mats. Collective."""
        for matrix in (self.A, self.E, *self.N):
            if matrix is not None:
                matrix.destroy()

    def __enter__(self) -> "FullSystem":
        return self

    def __exit__(self, *_: Any) -> None:
        self.destroy()
