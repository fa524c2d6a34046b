"""M q'' + D q' + K q = B u, y = C q + C_velocity q' as a first-order system in x = (q, q')."""

import numpy as np
from mpi4py import MPI

from qbhpc.io.layouts import add
from qbhpc.linalg.entries import Entries
from qbhpc.linalg.layout import RowLayout
from qbhpc.runtime.errors import InputError


def first_order(matrices: dict[str, Entries], comm: MPI.Comm) -> dict[str, Entries]:
    """E = [I 0; 0 M] and A = [0 I; −K −D], from any share of the entries. Both outputs come and go transposed."""
    n = matrices["stiffness"].shape[0]
    layout = RowLayout.even(n, comm)
    own = np.arange(layout.start, layout.stop)
    given = {**matrices, "I": Entries((n, n), own, own, np.ones(len(own)))}
    outputs = [given[name].shape[1] for name in ("C", "C_velocity") if name in given]
    if len(set(outputs)) > 1:
        raise InputError(
            f"C has {outputs[0]} row(s) and C_velocity has {outputs[1]}, but y = C q + C_velocity q' adds them up. "
            "Give both a row for each output, with zeros where it does not apply."
        )

    def joined(width: int, *blocks: tuple[str, int, int, float]) -> Entries:
        """Each block is a name, its first row and column, and its sign."""
        placed = [
            Entries((2 * n, width), part.rows + row, part.columns + column, sign * part.values)
            for name, row, column, sign in blocks
            if (part := given.get(name)) is not None
        ]
        return add("the first-order system", placed)

    return {
        "E": joined(2 * n, ("I", 0, 0, 1.0), ("mass", n, n, 1.0)),
        "A": joined(2 * n, ("I", 0, n, 1.0), ("stiffness", n, 0, -1.0), ("damping", n, n, -1.0)),
        "C": joined(outputs[0], ("C", 0, 0, 1.0), ("C_velocity", n, 0, 1.0)),
        **{name: joined(given[name].shape[1], (name, n, 0, 1.0)) for name in ("B", "constant") if name in given},
        **{name: given[name] for name in ("D",) if name in given},
    }
