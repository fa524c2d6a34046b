"""A renumbering of the states, and moving rows between the two numberings."""

from dataclasses import dataclass

import numpy as np

from qbhpc.linalg.layout import Ghosts, RowLayout
from qbhpc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Renumbering:
    """This rank's k-th row of `layout` gets the global number targets[k]. All methods are collective."""

    layout: RowLayout
    targets: Array

    def indices(self, indices: Array) -> Array:
        """The new numbers of any rows."""
        ghosts = Ghosts(self.layout, indices)
        return ghosts.extend(self.targets)[ghosts.positions(indices)]

    def inverse(self, layout: RowLayout) -> "Renumbering":
        """The way back, for new numbers that are split as in `layout`."""
        return Renumbering(layout, self._send(layout, np.arange(self.layout.start, self.layout.stop)))

    def forward(self, block: Array) -> Array:
        """This rank's rows of a distributed array, from the old numbering to the new."""
        return self._send(self.layout, block)

    def backward(self, block: Array) -> Array:
        """This rank's rows of a distributed array, from the new numbering to the old."""
        ghosts = Ghosts(self.layout, self.targets)
        return ghosts.extend(block)[ghosts.positions(self.targets)]

    def _send(self, layout: RowLayout, block: Array) -> Array:
        rows, received = layout.route(self.targets, block)
        result = np.empty_like(received)
        result[rows - layout.start] = received
        return result
