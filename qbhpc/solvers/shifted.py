"""Shifted solves, shared out among the solver groups."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from qbhpc.linalg.layout import even_offsets, exchange
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import anywhere, collectively
from qbhpc.runtime.errors import QBError
from qbhpc.runtime.monitor import progress, timed
from qbhpc.solvers.group import SolverGroup
from qbhpc.solvers.ksp import Diverged
from qbhpc.solvers.options import SolverOptions
from qbhpc.solvers.pencil import Pencil
from qbhpc.solvers.plan import plan_solves

T = TypeVar("T")


class ShiftedSolver:
    """Solves with A + pE and its transpose. A context manager; all methods are collective.

    Each group takes one shift at a time, chosen by its place in the list, and keeps its factorisation for
    when the list comes again. Groups that are left over share the right-hand sides.
    """

    def __init__(self, pencil: Pencil, options: SolverOptions, brief: bool = False) -> None:
        self.pencil, self.layout = pencil, pencil.layout
        self._group = SolverGroup(pencil, plan_solves(pencil, options, brief))

    def __enter__(self) -> "ShiftedSolver":
        return self

    def __exit__(self, error_type: Any, *_: Any) -> None:
        # Destroying is collective, and any other error may be this rank's alone.
        if error_type is None or issubclass(error_type, QBError):
            self._group.destroy()

    @property
    def groups(self) -> int:
        return self._group.plan.groups

    @property
    def recycles(self) -> bool:
        """Whether a shift that comes again is factorised again."""
        return self._group.plan.recycles

    def is_inexact(self) -> bool:
        """Whether any solve so far has been by a Krylov method."""
        return anywhere(self.layout.comm, self._group.inexact)

    def solve(
        self,
        shifts: Sequence[complex],
        blocks: Sequence[Array],
        transposed: bool = False,
        tolerances: Any = 1e-12,
    ) -> list[Array]:
        """(A + pE)⁻¹ B, or (A + pE)⁻ᵀ B without conjugation, for each shift p and its block B.

        A block may be complex where its shift is. `tolerances` are for Krylov methods: one number, or
        one a column if all blocks are equally wide.
        """
        results: list[Array] = []
        while len(results) < len(shifts):
            some = slice(len(results), len(results) + self.groups)
            points = [complex(shift) for shift in shifts[some]]
            try:
                results += self._solve_at_once(points, blocks[some], transposed, tolerances)
            except Diverged as error:
                self._fall_back(error)
        return results

    def run(self, jobs: Sequence[Callable[[SolverGroup], T]]) -> list[T]:
        """Share out functions of a group, and give all ranks their small results."""
        group, comm, mine = self._group, self.layout.comm, {}
        try:
            with collectively(comm, within=group.layout.comm):
                mine = {k: job(group) for k, job in enumerate(jobs) if k % self.groups == group.index}
        except Diverged as error:
            self._fall_back(error)
            return self.run(jobs)
        results = {k: result for theirs in comm.allgather(mine) for k, result in theirs.items()}
        return [results[k] for k in range(len(jobs))]

    def keep(self, shifts: Collection[complex] = ()) -> None:
        """Free the factorisations of all other shifts."""
        self._group.keep(shifts)

    def summary(self) -> dict[str, Any]:
        plan = self._group.plan
        return {
            "kind": "iterative" if plan.iterative else "direct",
            "ksp": self.layout.comm.bcast(self._group.description),
            "groups": plan.groups,
            "symmetric": self.pencil.symmetric,
            "memory_budget": plan.budget,
            "estimated_bytes_per_shift": plan.solver_bytes,
        }

    def _fall_back(self, error: Diverged) -> None:
        plan = self._group.plan.fallback
        if plan is None:
            raise error
        progress("multigrid does not converge on this system; factorising instead")
        self._group.destroy()
        self._group = SolverGroup(self.pencil, plan)

    def _solve_at_once(
        self, shifts: list[complex], blocks: Sequence[Array], transposed: bool, tolerances: Any
    ) -> list[Array]:
        layout, group, comm = self.layout, self._group, self.layout.comm
        # A complex number travels as two real columns.
        views = [
            np.ascontiguousarray(B, dtype=complex).view(float) if p.imag else B
            for p, B in zip(shifts, blocks, strict=True)
        ]
        shares = []
        for index in range(self.groups):
            part, task = divmod(index, len(shifts))
            bounds = even_offsets(blocks[task].shape[1], len(range(task, self.groups, len(shifts))))
            shares.append((task, bounds[part : part + 2]))

        def columns(index: int) -> slice:
            task, bounds = shares[index]
            return slice(*bounds * (2 if shifts[task].imag else 1))

        first, last = np.clip([group.starts, group.stops], layout.start, layout.stop) - layout.start
        places = [
            (shares[g][0], slice(a, b), columns(g))
            for g, a, b in zip(group.index_of.tolist(), first, last, strict=True)
        ]
        pieces = [views[task][rows, span] for task, rows, span in places]
        sent = [piece.size for piece in pieces]
        task, bounds = shares[group.index]
        width = columns(group.index).stop - columns(group.index).start
        received = np.diff(np.clip(layout.offsets, group.layout.start, group.layout.stop)) * width

        with timed("redistribution"):
            mine = exchange(comm, np.concatenate(pieces, axis=None), sent, received)
            with collectively(comm, within=group.layout.comm):
                if width:
                    B = mine.reshape(group.layout.local, width)
                    own = np.broadcast_to(tolerances, blocks[task].shape[1])[slice(*bounds)]
                    mine = group.solve(shifts[task], B.view(complex) if shifts[task].imag else B, transposed, own).view(
                        float
                    )
            back = np.split(exchange(comm, mine.reshape(-1), received, sent), np.cumsum(sent)[:-1])
            results = [np.empty(view.shape) for view in views]
            for (task, rows, span), piece, values in zip(places, pieces, back, strict=True):
                results[task][rows, span] = values.reshape(piece.shape)
        return [X.view(complex) if p.imag else X for p, X in zip(shifts, results, strict=True)]
