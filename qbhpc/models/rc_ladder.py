"""A ladder of capacitors and diodes with the current e^(40v) + v − 1. State [x; z = e^(40x) − 1].

x₁ is the first node's voltage, and x_i the voltage between nodes i − 1 and i.
"""

from mpi4py import MPI

from qbhpc.models.assembly import Assembly
from qbhpc.systems.full import FullSystem

_SLOPE = 40.0


def rc_ladder(k: int, comm: MPI.Comm) -> FullSystem:
    model = Assembly(comm, k, fields=2)
    for field, factor in enumerate((1.0, _SLOPE)):
        i = model.owned(field)
        row = field * k + i
        stencil = (
            (i - 1, 1.0 * (i > 1) - (i == 1)),
            (i, -2.0 + (i == 0)),
            (i + 1, (i < k - 1) * (1.0 - 2 * (i == 0))),
        )
        for other, weight in stencil:
            for column in (other, k + other):
                model.A.add(row, column, factor * weight)
                model.H.add(row, row, column, field * factor * weight)
        model.B.add(row, 0, factor * (i < 2))
        model.N[0].add(row, row, field * factor * (i < 2))
        model.Ct.add(row, 0, 1.0 * (row == 0))
    # The lifting makes A singular.
    return model.system("rc-ladder", shift=0.05)
