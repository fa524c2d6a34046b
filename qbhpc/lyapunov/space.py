"""The space that Lyapunov equations are projected on."""

import numpy as np

from qbhpc.linalg.tall import Tall, inner
from qbhpc.lyapunov.dense import SmallPencil, small_pencil
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import on_root
from qbhpc.solvers.energy import EnergyPencil

# For the two passes of Gram-Schmidt, the squared length that a direction must keep of its own to count as new.
# A Gram matrix resolves no less than the first, and after that pass a true direction keeps nearly all of it.
_LEAST_AT_FIRST, _LEAST_AT_SECOND = 1e-12, 0.25


class Space:
    """A growing basis U with Uᵀ M U = I, and `small`, which is Uᵀ K U. All methods are collective."""

    def __init__(self, pencil: EnergyPencil) -> None:
        self.pencil, self.U = pencil, Tall(pencil.layout)
        self.small: SmallPencil = small_pencil(np.zeros((0, 0)), pencil.symmetric, pencil.dissipative)

    @property
    def dimension(self) -> int:
        return self.U.width

    def extend(self, block: Array) -> None:
        """Add what is new in the span of a block, which is overwritten."""
        block = self._orthonormalised(np.ascontiguousarray(block))
        pencil, old, new = self.pencil, self.dimension, block.shape[1]
        if not new:
            return
        self.U.append(block)
        K = np.pad(self.small.K, (0, new))
        K[:, old:] = self.U.inner(pencil.K() @ block)
        K[old:, :old] = (K[:, old:] if pencil.symmetric else self.U.inner(pencil.K(transposed=True) @ block))[:old].T
        self.small = small_pencil(K, pencil.symmetric, pencil.dissipative)

    def _orthonormalised(self, block: Array) -> Array:
        layout, M = self.pencil.layout, self.pencil.M
        known = self.U.inner(M @ block)
        self.U.times(-known, into=block)
        gram = inner(layout, block, M @ block)
        block = Tall(layout, [block]).times(on_root(layout.comm, _whitening, gram, known, _LEAST_AT_FIRST))
        # What was left may be mostly round-off, which meets no algebraic equation.
        block = self.pencil.solver.states(block)
        # The second pass takes off so little that Pythagoras gives the Gram matrix of what is left.
        both = Tall(layout, [*self.U.blocks, block])
        known, gram = np.split(both.inner(M @ block), [self.dimension])
        T = on_root(layout.comm, _whitening, gram - known.T @ known, known, _LEAST_AT_SECOND)
        return both.times(np.vstack([-known @ T, T]))


def _whitening(gram: Array, known: Array, least: float) -> Array:
    """T with Tᵀ gram T = I. Each column is measured against its length before its `known` part was taken off."""
    squares = np.diag(gram) + (known**2).sum(axis=0)
    scale = np.where(squares > 0, squares, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
    return scale[:, None] * vectors[:, values > least] / np.sqrt(values[values > least])
