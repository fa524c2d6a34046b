"""A constraint J x = g, as it is given beside a system."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbhpc.linalg.entries import Entries, shape_text
from qbhpc.linalg.layout import RowLayout
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.errors import InputError
from qbhpc.systems.conversion import entries_of


@dataclass(frozen=True, eq=False)
class Constraint:
    """Its multiplier p adds Jᵀ p to the right-hand side, and Cp p are the last of the system's outputs.

    J, g and Cpt (which is Cpᵀ) are this rank's rows in `layout`.
    """

    layout: RowLayout
    J: SparseRows
    g: Array
    Cpt: Array

    @classmethod
    def of(cls, states: RowLayout, J: Any, g: Any, Cp: Any) -> "Constraint | None":
        """From the arguments of `QBSystem`. Collective."""
        comm, n = states.comm, states.n
        if J is None:
            if g is not None or Cp is not None:
                raise InputError(f"{'Cp' if g is None else 'g'} belongs to a constraint J x = g, but there is no J.")
            return None
        matrix = _as_rows(entries_of("J", J, comm))
        if matrix.shape[1] != n or not matrix.shape[0]:
            hint = " If it is stored transposed, give its transpose." * (matrix.shape[0] == n)
            raise InputError(f"J is {shape_text(matrix.shape)}, but must have {n} columns, as A has, and a row.{hint}")
        layout = RowLayout.even(matrix.shape[0], comm)
        values, outputs = np.zeros(layout.local), np.zeros((layout.local, 0))
        if g is not None:
            vector = entries_of("g", g, comm)
            if vector.shape not in ((layout.n,), (layout.n, 1), (1, layout.n)):
                raise InputError(
                    f"g is {shape_text(vector.shape)}, but must have one entry for each of J's {layout.n} rows."
                )
            values = (vector if vector.shape[0] == layout.n else vector.transposed()).local(layout).toarray()[:, 0]
        if Cp is not None:
            seen = _as_rows(entries_of("Cp", Cp, comm))
            if seen.shape[1] != layout.n:
                raise InputError(
                    f"Cp is {shape_text(seen.shape)}, but must have one column for each of J's {layout.n} rows."
                )
            outputs = seen.transposed().local(layout).toarray()
        return cls(layout, matrix.local(layout), values, outputs)

    @property
    def outputs(self) -> int:
        return self.Cpt.shape[1]

    def parts(self) -> dict[str, Entries]:
        """This rank's entries of J, g and Cp, if there is one."""
        q, rows = self.layout.n, np.arange(self.layout.start, self.layout.stop)
        parts = {"J": Entries.of_rows(q, rows, self.J), "g": Entries.of_rows(q, rows, self.g[:, None])}
        return parts | ({"Cp": Entries.of_rows(q, rows, self.Cpt).transposed()} if self.outputs else {})


def _as_rows(entries: Entries) -> Entries:
    """A vector is one row."""
    return entries if len(entries.shape) == 2 else Entries((entries.shape[0], 1), *entries[1:]).transposed()
