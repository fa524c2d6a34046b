"""A distributed term as named lists of entries and a formula, and back again without any change.

The k-th term has the parts termk_F, termk_S1, termk_S2, … and termk_c1, termk_c2, …, and a `Record`.
"""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np

from qbhpc.linalg.entries import Entries
from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.rectangular import Rectangular
from qbhpc.terms.distributed import DistributedTerm
from qbhpc.terms.formulas import Refused, text_of
from qbhpc.terms.pointwise import Pointwise, parse_stored
from qbhpc.terms.term import refusing


class Record(TypedDict):
    """φ in the names s1, …, c1, … and u1, …, and the formula that the user wrote."""

    formula: str
    label: str


def records_of(terms: Sequence[DistributedTerm]) -> list[Record]:
    return [{"formula": text_of(term.function.formula), "label": term.label} for term in terms]


def part_names(k: int, record: Record) -> list[str]:
    """Those of the k-th term, counted from 1."""
    with refusing(record["label"]):
        _, s, c = parse_stored(record["formula"])
    return [f"term{k}_{name}" for name in ("F", *map(str.upper, s), *c)]


def parts_of(k: int, term: DistributedTerm) -> dict[str, Entries]:
    """This rank's entries, without repeats. Collective."""
    comm, layout = term.layout.comm, term.layout
    # Several ranks may hold a point, and the lowest of them speaks for it.
    points, ranks = RowLayout.even(term.size, comm).route(term.points, np.full(len(term.points), comm.rank))
    first = np.unique(points, return_index=True)[1]
    own = term.points.searchsorted(RowLayout.even(comm.size, comm).route(ranks[first], points[first])[1])
    F = term.F.tocoo()
    parts = [Entries((layout.n, term.size), layout.start + F.row.astype(np.int64), term.points[F.col], F.data)]
    for rows in (*term.S, *(values[:, None] for values in term.function.coefficients)):
        parts.append(Entries.of_rows(term.size, term.points[own], rows[own]))
    return dict(zip(part_names(k, records_of([term])[0]), parts, strict=True))


def restored_term(
    k: int, record: Record, parts: Mapping[str, Entries], layout: RowLayout, inputs: int
) -> DistributedTerm:
    """Collective."""
    F, *others = (parts[name] for name in part_names(k, record))
    formula, s, c = parse_stored(record["formula"])
    points, function = RowLayout.even(F.shape[-1], layout.comm), Pointwise(formula, len(s), [])
    with refusing(record["label"]):
        shapes = [(layout.n, points.n), *[(points.n, layout.n)] * len(s), *[(points.n, 1)] * len(c)]
        if [entries.shape for entries in (F, *others)] != shapes or max(function.inputs, default=0) >= inputs:
            raise Refused("is stored with matrices or inputs that do not fit the system. Export it again")
    S = [Rectangular.of(entries, points, layout) for entries in others[: len(s)]]
    function = Pointwise(formula, len(s), [entries.local(points).toarray()[:, 0] for entries in others[len(s) :]])
    return DistributedTerm.of(Rectangular.of(F, layout, points), S, function, record["label"])
