"""Recognising a system again, whatever its row layout and however it was partitioned."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qbhpc.linalg.layout import Ghosts
from qbhpc.linalg.sparse import local_rows
from qbhpc.runtime.arrays import Array
from qbhpc.systems.full import FullSystem

_MULTIPLIER, _HALF = np.uint64(0xD6E8FEB86659FD93), np.uint64(32)


def fingerprint(system: FullSystem) -> dict[str, Any]:
    """For each matrix, a hash of its pattern and signs, and a random mixture of its entries' logarithms.

    An exact hash of the values would not do: entries that are sums differ in their last bits when they
    are assembled on another number of ranks. Collective.
    """
    result: dict[str, Any] = {"sizes": [system.n, system.inputs, system.outputs]}
    for name, indices, values in _matrices(system):
        keys = np.ones(np.count_nonzero(values), dtype=np.uint64)
        for index in (*indices, values > 0):
            keys = _scramble(keys + index[values != 0].astype(np.uint64))
        weights = keys / 2.0**63 - 1
        mine = (int(keys.sum()), float((weights * np.log2(np.abs(values[values != 0]))).sum()), len(keys))
        hashes, mixtures, counts = zip(*system.comm.allgather(mine), strict=True)
        result[name] = [f"{sum(hashes) % 2**64:016x}", sum(mixtures), sum(counts)]
    return result


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The names of the matrices in which two fingerprints differ by more than round-off."""

    def same(a: Any, b: Any) -> bool:
        return a is not None and b is not None and a[0] == b[0] and abs(a[1] - b[1]) <= 1e-11 * (a[2] + 100) ** 0.5

    if first["sizes"] != second["sizes"]:
        return ["size"]
    return [name for name in sorted({*first, *second} - {"sizes"}) if not same(first.get(name), second.get(name))]


def _scramble(keys: Array) -> Array:
    for _ in range(2):
        keys = (keys ^ (keys >> _HALF)) * _MULTIPLIER
    return keys ^ (keys >> _HALF)


def _matrices(system: FullSystem) -> Iterator[tuple[str, list[Array], Array]]:
    """This rank's entries of each matrix that the Gramians depend on, with the user's indices."""
    layout = system.layout
    own = system.from_user_order(np.arange(layout.start, layout.stop, dtype=float)[:, None])[:, 0].astype(np.int64)

    def renamed(*indices: Array) -> list[Array]:
        ghosts = Ghosts(layout, *indices)
        names = ghosts.extend(own)
        return [names[ghosts.positions(index)] for index in indices]

    squares = {"A": system.A, "E": system.E, **{f"N{k + 1}": N for k, N in enumerate(system.N)}}
    for name, matrix in squares.items():
        if matrix is not None:
            entries = local_rows(matrix).tocoo()
            yield name, [own[entries.row], *renamed(entries.col)], entries.data
    for name, block in (("B", system.B), ("C", system.Ct)):
        rows, columns = np.nonzero(block)
        yield name, [own[rows], columns], block[rows, columns]
    if system.hessian is not None:
        *indices, values = system.hessian.entries()
        yield "H", renamed(*indices), values
