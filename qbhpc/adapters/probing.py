"""The matrices of a quadratic right-hand side f(x, u), from evaluations of it and of its Jacobian.

The Jacobian is A + 2 H (x ⊗ I) + Σ N_k u_k. So its change for an x of ones and zeros shows the slices of H for all
those ones at once, provided that no two of them act in one row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from qbhpc.linalg.colouring import column_colours
from qbhpc.linalg.entries import Entries
from qbhpc.linalg.layout import Ghosts, RowLayout
from qbhpc.linalg.sparse import SparseOperator, row_maxima, to_petsc
from qbhpc.runtime.arrays import EPS, Array, SparseRows
from qbhpc.runtime.collective import anywhere, cleaning_up, maximum
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.monitor import progress
from qbhpc.systems.hessian import Hessian
from qbhpc.systems.qbsystem import QBSystem, as_given
from qbhpc.terms.term import Term

# Of what is subtracted. Less than this is the round-off of assembly.
_NOISE = 64 * EPS
# Of a row's summands in absolute value, by which a system may differ from the code that it was made from.
_MISMATCH = 1e-9
# Each colour costs a Jacobian. A row needs as many as it has entries, which is 200 for Taylor-Hood elements in 3-D.
_LONGEST_ROW = 2000


@dataclass(frozen=True)
class Code:
    """f and its Jacobian as collective functions of this rank's x and of u, which return this rank's rows."""

    layout: RowLayout
    inputs: int
    rhs: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], SparseRows]

    def entries(self, block: Any) -> Entries:
        return Entries.of_rows(self.layout.n, np.arange(self.layout.start, self.layout.stop), block)


def probed_system(code: Code, terms: Sequence[Term] = (), **parts: Any) -> tuple[QBSystem, float]:
    """With further terms and arguments of `QBSystem`. Also the size of state at which H outweighs A. Collective."""
    layout, rest = code.layout, (np.zeros(code.layout.local), np.zeros(code.inputs))
    A = code.jacobian(*rest)
    B, forcing = _forcing(code)

    def bilinear(u: Array) -> Entries:
        return code.entries(_slope(layout, A, lambda size: code.jacobian(rest[0], size * u))[0])

    N = [bilinear(unit) for unit in np.eye(code.inputs)]
    H, size = _hessian(code, A)
    matrix = to_petsc(layout, A)
    with cleaning_up(matrix.destroy):
        return QBSystem(A=matrix, B=code.entries(B), H=H, N=N, terms=[*forcing, *terms], **parts), size


def mismatch(system: QBSystem, rhs: Callable[[Array, Array], Array], x: Array, u: Array) -> int | None:
    """A row in which the system's right-hand side differs from `rhs` at this point, if there is one. Collective."""
    full = as_given(system)
    with np.errstate(all="ignore"):
        own, dynamics = full.dynamics.rhs(x - full.x0, u), full.dynamics
        slopes = SparseOperator(full.layout, dynamics.rows(dynamics.jacobian(x - full.x0, u)))
        summands = (
            slopes.absolute_times(np.abs(x) + np.abs(full.x0)) + np.abs(full.B) @ np.abs(u) + np.abs(full.constant)
        )
        wrong = np.abs(own - rhs(x, u)) > _MISMATCH * (summands + np.abs(own)) + _NOISE * maximum(
            full.comm, np.abs(own)
        )
    row = maximum(full.comm, full.layout.start + np.flatnonzero(wrong))
    return int(row) if anywhere(full.comm, wrong.any()) else None


def _step(layout: RowLayout, offset: Array, change: Array) -> float:
    """A power of 2 that makes a change at least as large as the offset that it is measured against."""
    offset_size, change_size = (maximum(layout.comm, np.append(np.abs(values), 0)) for values in (offset, change))
    return float(2 ** np.ceil(np.log2(offset_size / change_size))) if offset_size > change_size > 0 else 1.0


def _change(A: SparseRows, moved: SparseRows) -> SparseRows:
    """moved − A, without round-off."""
    change = moved - A
    change = change.multiply(abs(change) > _NOISE * abs(A)).tocsr()
    change.data *= np.abs(change.data) > _NOISE * np.repeat(row_maxima(change), np.diff(change.indptr))
    change.eliminate_zeros()
    return change


def _slope(layout: RowLayout, A: SparseRows, along: Callable[[float], SparseRows]) -> tuple[SparseRows, float]:
    """Of the Jacobian along a line from A, and the step that gives it all its digits."""
    change = _change(A, along(1.0))
    size = _step(layout, A.data, change.data)
    return (change if size == 1 else _change(A, along(size)) / size), size


def _forcing(code: Code) -> tuple[Array, list[Term]]:
    """f(0, u), as B and as terms for the constant and for products of inputs."""
    layout, units = code.layout, np.eye(code.inputs)

    def at(u: Array) -> Array:
        return code.rhs(np.zeros(layout.local), u)

    def significant(*summands: Array) -> Array:
        total = np.sum(summands, axis=0)
        return total * (np.abs(total) > _NOISE * np.abs(summands).sum(axis=0))

    constant = at(0 * units[0])
    sizes = np.array([_step(layout, constant, at(unit) - constant) for unit in units])
    up, down = ([at(sign * step) for step in np.diag(sizes)] for sign in (1, -1))
    vectors = {"f": constant}
    for k, size in enumerate(sizes):
        vectors[f"f*u{k + 1}**2"] = significant(up[k], down[k], -2 * constant) / (2 * size**2)
    if anywhere(layout.comm, significant(at(sizes), *(-one for one in up), (code.inputs - 1) * constant).any()):
        for j, k in combinations(range(code.inputs), 2):
            both = at(sizes * (units[j] + units[k]))
            vectors[f"f*u{j + 1}*u{k + 1}"] = significant(both, -up[j], -up[k], constant) / (sizes[j] * sizes[k])
    B = np.column_stack([significant(a, -b) for a, b in zip(up, down, strict=True)]) / (2 * sizes)
    return B, [Term(text, f=code.entries(f[:, None])) for text, f in vectors.items() if anywhere(layout.comm, f.any())]


def _hessian(code: Code, A: SparseRows) -> tuple[Hessian, float]:
    layout, u, direction = code.layout, np.zeros(code.inputs), code.layout.random(1, seed=13)[:, 0]
    pattern, size = _slope(layout, A, lambda size: code.jacobian(size * direction, u))
    if (longest := maximum(layout.comm, np.diff(pattern.indptr))) > _LONGEST_ROW:
        raise InputError(
            f"one equation depends nonlinearly on {longest:.0f} states, and each would cost an evaluation of the "
            "Jacobian. Give that part as a Term."
        )
    colours, ghosts, pattern = column_colours(layout, pattern), Ghosts(layout, pattern.indices), pattern.tocoo()
    of_entries, count = (
        ghosts.extend(colours)[ghosts.positions(pattern.col)],
        int(max(maximum(layout.comm, colours), -1)) + 1,
    )
    pieces: list[tuple[Array, ...]] = [(np.zeros(0, dtype=np.int64),) * 3 + (np.zeros(0),)]
    for colour in range(count):
        probe = np.full(layout.local, -1)
        probe[pattern.row[of_entries == colour]] = pattern.col[of_entries == colour]
        change = _change(A, code.jacobian(size * (colours == colour), u)).tocoo()
        entries = layout.start + change.row.astype(np.int64), probe[change.row], change.col, change.data / (2 * size)
        pieces.append(tuple(array[entries[1] >= 0] for array in entries))
        progress(f"Jacobian {colour + 1} of {count}", (colour + 1) / count)
    return Hessian.from_entries(*map(np.concatenate, zip(*pieces, strict=True))), size
