"""The pair (A − shift·E, E) and its transpose."""

from typing import Any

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


class Pencil:
    """Products with A and E, where A already includes the shift. All methods are collective."""

    def __init__(self, A: PETSc.Mat, E: PETSc.Mat | None, shift: float = 0.0) -> None:
        self.layout = RowLayout.of(A)
        self.shift = shift
        self.has_mass = E is not None
        self._mats = {"A": A, "E": E}
        self._operators: dict[tuple[str, bool], SparseOperator] = {}
        self.symmetric = all(is_symmetric(self.layout, local_rows(M)) for M in (A, E) if M is not None)

    def rows(self, name: str, transposed: bool = False) -> Any:
        """This rank's rows of "A" or "E", as SciPy CSR."""
        matrix = self._mats[name]
        rows = identity_rows(self.layout) if matrix is None else local_rows(matrix)
        if name == "A" and self.shift:
            rows = rows - self.shift * self.rows("E")
        return transposed_rows(self.layout, rows) if transposed else rows

    def A(self, transposed: bool = False) -> SparseOperator:
        return self._operator("A", transposed)

    def E(self, transposed: bool = False) -> SparseOperator | Identity:
        return self._operator("E", transposed) if self.has_mass else Identity()

    def _operator(self, name: str, transposed: bool) -> SparseOperator:
        key = (name, transposed and not self.symmetric)
        if key not in self._operators:
            self._operators[key] = SparseOperator(self.layout, self.rows(*key))
        return self._operators[key]
