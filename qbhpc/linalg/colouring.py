"""A colouring of a sparse matrix's columns in which no row has two of one colour."""

import numpy as np

from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.sparse import column_maxima, row_maxima, scaled_rows
from qbhpc.runtime.arrays import Array, SparseRows
from qbhpc.runtime.collective import anywhere


def column_colours(layout: RowLayout, rows: SparseRows) -> Array:
    """For this rank's columns, from 0, and −1 for an empty one. It does not depend on the layout. Collective.

    Each colour is a maximal independent set, by Luby's method: a column joins if it outranks all in its rows.
    """
    pattern, ranks = (rows != 0).astype(float), 2 + layout.random(1, seed=12)[:, 0]

    def nearby(values: Array) -> Array:
        """The largest among the columns that share a row with each."""
        return column_maxima(
            layout, scaled_rows(layout, pattern, row_maxima(scaled_rows(layout, pattern, None, values)))
        )

    colours, colour, waiting = np.full(layout.local, -1), 0, column_maxima(layout, pattern) > 0
    while anywhere(layout.comm, waiting.any()):
        free = waiting.copy()
        while anywhere(layout.comm, free.any()):
            chosen = free & (ranks >= nearby(ranks * free))
            colours[chosen] = colour
            free &= nearby(chosen) == 0
        waiting, colour = waiting & (colours < 0), colour + 1
        pattern = scaled_rows(layout, pattern, None, waiting)
    return colours
