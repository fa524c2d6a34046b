"""The pair (A − shift·E, E) and its transpose."""

from petsc4py import PETSc

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import (
    Identity,
    SparseOperator,
    identity_rows,
    is_symmetric,
    local_rows,
    transposed_rows,
)
from qbhpc.runtime.arrays import Array, SparseRows


class Pencil:
    """Products with A and E, where A already includes the shift. All methods are collective.

    `saddle` is given where there are algebraic equations, and marks the rows whose diagonal entry is zero.
    """

    def __init__(self, A: PETSc.Mat, E: PETSc.Mat | None, shift: float = 0.0, saddle: Array | None = None) -> None:
        self.layout = RowLayout.of(A)
        self.shift, self.saddle = shift, saddle
        self.has_mass = E is not None
        self._operators: dict[tuple[str, bool], SparseOperator] = {}
        self._rows = {"A": local_rows(A), "E": identity_rows(self.layout) if E is None else local_rows(E)}
        self.symmetric = all(is_symmetric(self.layout, self._rows[name]) for name in "AE"[: 1 + self.has_mass])
        if shift:
            self._rows["A"] = self._rows["A"] - shift * self._rows["E"]

    def rows(self, name: str, transposed: bool = False) -> SparseRows:
        """This rank's rows of "A" or "E", which the caller must not change."""
        return transposed_rows(self.layout, self._rows[name]) if transposed else self._rows[name]

    def A(self, transposed: bool = False) -> SparseOperator:
        return self._operator("A", transposed)

    def E(self, transposed: bool = False) -> SparseOperator | Identity:
        return self._operator("E", transposed) if self.has_mass else Identity()

    def _operator(self, name: str, transposed: bool) -> SparseOperator:
        key = (name, transposed and not self.symmetric)
        if key not in self._operators:
            self._operators[key] = SparseOperator(self.layout, self.rows(*key))
        return self._operators[key]
