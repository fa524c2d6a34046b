"""Shifted solves, shared out among the solver groups."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from qbhpc.linalg.layout import even_offsets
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
        group, tasks = self._group, len(shifts)
        # Group g takes shift g mod tasks, and shares that block's columns with the other groups that do.
        columns, shares = [], []
        for index in range(self.groups):
            part, task = divmod(index, tasks)
            bounds = even_offsets(blocks[task].shape[1], len(range(task, self.groups, tasks)))
            columns.append(slice(bounds[part], bounds[part + 1]))
            share = blocks[task][:, columns[-1]]
            # A complex number travels as two real columns.
            shares.append(np.ascontiguousarray(share, dtype=complex).view(float) if shifts[task].imag else share)

        shift, block = shifts[group.index % tasks], blocks[group.index % tasks]
        with timed("redistribution"):
            mine = group.grouping.scatter(shares)
            with collectively(self.layout.comm, within=group.layout.comm):
                if mine.shape[1]:
                    own = np.broadcast_to(tolerances, block.shape[1])[columns[group.index]]
                    mine = group.solve(shift, mine.view(complex) if shift.imag else mine, transposed, own).view(float)
            solved = group.grouping.collect(mine, [share.shape[1] for share in shares])
            by_task = [solved[task::tasks] for task in range(tasks)]
            results = [parts[0] if len(parts) == 1 else np.hstack(parts) for parts in by_task]
        return [X.view(complex) if p.imag else X for p, X in zip(shifts, results, strict=True)]
