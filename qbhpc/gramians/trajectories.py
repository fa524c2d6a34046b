"""Gramians along trajectories."""

import hashlib
from typing import Any

import numpy as np

from qbhpc.checkpoints.session import track
from qbhpc.linalg.snapshots import Snapshots
from qbhpc.linalg.sparse import SparseOperator
from qbhpc.lyapunov.records import factor_record
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.monitor import phase
from qbhpc.simulation.ensemble import share_out
from qbhpc.simulation.experiments import Experiments, key_of
from qbhpc.simulation.full import Simulator
from qbhpc.simulation.schedule import Schedule
from qbhpc.simulation.trajectory import Trajectory
from qbhpc.terms.formulas import shown


class Training:
    """Snapshots of the states along the responses to the inputs that it has `learnt`. All methods are collective."""

    def __init__(self, experiments: Experiments) -> None:
        self.experiments, self.system = experiments, experiments.system
        system = self.system
        self.Z = Snapshots(system.layout, experiments.rtol * system.n**0.5)
        self.learnt: list[Schedule] = []
        # For each run in Z, in order, its input's key.
        self._keys: list[str] = []
        if system.needs_sampling and not experiments.schedules:
            term = next(term for term in system.terms if term.needs_sampling)
            raise InputError(
                f"the term {shown(term.label)} is not a polynomial of degree 3 or less, so the reduced model must "
                "sample it along simulations. Give typical inputs with --input or --input-range, and --t-end."
            )
        if experiments.schedules:
            first = hashlib.sha256(" ".join(map(key_of, experiments.schedules)).encode()).hexdigest()[:16]
            track(f"snapshots of {first}, tolerance {experiments.rtol!r}", self, system)

    def learn(self, schedules: list[Schedule]) -> None:
        new = list({key: one for one in schedules if (key := key_of(one)) not in self._keys}.values())
        if new:
            with phase("full simulation"):
                share_out(self.system, self.experiments.plan, new, self._sweep, self._take)
                self.Z.compress()
        known = {key_of(one): one for one in (*self.learnt, *schedules)}
        self.learnt = [known[key] for key in self._keys if key in known]

    def reduced_states(self, W: Array) -> list[tuple[Array, Array]]:
        """For each run, Wᵀ E (x − x₀) and the inputs, one row a time."""
        self.learn(self.experiments.schedules)
        EW = W if self.system.E is None else SparseOperator.of(self.system.E, transposed=True) @ W
        runs = dict(zip(self._keys, np.split(self.Z.coefficients.T @ self.Z.inner(EW), len(self._keys)), strict=True))
        return [(runs[key_of(one)], one.u) for one in self.learnt]

    def saved(self) -> Any:
        return {"inputs": self._keys, "Z": factor_record(self.Z), "coefficients": self.Z.coefficients.tolist()}

    def restore(self, state: Any) -> None:
        pass

    def _sweep(self, simulator: Simulator, schedule: Schedule) -> tuple[tuple[Trajectory, Array], list[Array]]:
        layout, tolerance = simulator.system.layout, self.Z.tolerance
        states = Snapshots(layout, tolerance)

        def observe(sample: int, change: Array) -> None:
            nonlocal states
            states = states if sample else Snapshots(layout, tolerance)
            states.extend(change[:, None].copy(), np.ones((1, 1)))

        run = simulator.run(schedule, self.experiments.rtol, observe)
        states.compress()
        return (run, states.coefficients), [states.rows()]

    def _take(self, schedule: Schedule, result: tuple[Trajectory, Array], blocks: list[Array]) -> None:
        run, coefficients = result
        self.experiments.record(schedule, run)
        size = np.linalg.norm(run.y - run.y0)
        self.Z.extend(blocks[0] / size, coefficients * size)
        self._keys.append(key_of(schedule))
