"""The balanced models of every order and scaling from one set of Gramians, tried against the full responses."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import collectively
from qbhpc.runtime.errors import NumericalError
from qbhpc.simulation.reduced import run_rom
from qbhpc.systems.reduced import ReducedModel
from qbhpc.validation.cases import Case
from qbhpc.validation.comparison import compare

# A model that needs this many times the full system's steps has dynamics of its own.
_STEP_FACTOR = 30


class Trial(NamedTuple):
    """`error` is the worst over inputs and outputs. It is infinite for a model that was given up."""

    error: float
    order: int
    scaling: float
    stable: bool


def try_models(
    comm: MPI.Comm, models: dict[float, ReducedModel], cases: Sequence[Case], rtol: float, bound: float
) -> list[Trial]:
    """Share out the models, one a scaling, among the ranks. Those with an error over `bound` are given up."""
    with collectively(comm):
        mine = [
            Trial(_error(rom, cases, rtol, bound), rom.order, scaling, rom.spectral_abscissa() < 0)
            for scaling, rom in list(models.items())[comm.rank :: comm.size]
        ]
    return sorted(trial for trials in comm.allgather(mine) for trial in trials)


def _error(rom: ReducedModel, cases: Sequence[Case], rtol: float, bound: float) -> float:
    worst = 0.0
    for case in cases:
        try:
            reduced = run_rom(rom, case.schedule, rtol, watch=partial(_give_up_if_hopeless, rom, case, bound))
        except NumericalError:
            return math.inf
        worst = max(worst, compare(full=case.full, reduced=reduced).error)
        if worst > bound:
            return math.inf
    return worst


def _give_up_if_hopeless(rom: ReducedModel, case: Case, bound: float, steps: int, x: Array) -> None:
    full, done = case.full, len(x)
    gap = np.linalg.norm(rom.output(x, full.u[:done]) - full.y[:done])
    # Beyond this, at least one output's error is over the bound already.
    if gap > bound * np.linalg.norm(full.y - full.y0) * rom.outputs**0.5 or steps > _STEP_FACTOR * full.steps:
        raise NumericalError("this model cannot be the best.")
