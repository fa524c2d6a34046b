"""Simulating the full system, distributed, on PETSc's TS."""

import time
from contextlib import ExitStack
from typing import Any

import numpy as np

from qbhpc.checkpoints.session import pause
from qbhpc.linalg.sparse import absolute_row_sums, local_rows
from qbhpc.runtime.arrays import EPS
from qbhpc.runtime.collective import anywhere, cleaning_up, collectively, maximum, total
from qbhpc.runtime.errors import InputError
from qbhpc.runtime.monitor import monitored, phase, progress
from qbhpc.simulation.growth import Growth, finer_floor
from qbhpc.simulation.schedule import DEFAULT_RTOL, DEFAULT_SAMPLES, Schedule, Segment, check_run
from qbhpc.simulation.signals import as_signal
from qbhpc.simulation.stepper import Stepper
from qbhpc.simulation.trajectory import Trajectory
from qbhpc.solvers.options import SolverOptions
from qbhpc.solvers.steps import StepSolver, plan_steps
from qbhpc.systems.full import FullSystem
from qbhpc.systems.qbsystem import QBSystem, unwrap

# States below this part of the largest one are controlled absolutely.
_FLOOR = 2e-3


def simulate_system(
    system: QBSystem,
    u: Any,
    t_end: float | None = None,
    *,
    samples: int = DEFAULT_SAMPLES,
    rtol: float = DEFAULT_RTOL,
    states: bool = False,
    solver: SolverOptions | None = None,
) -> Trajectory:
    """Integrate the full system from x(0) = 0 by adaptive BDF, with its exact Jacobian. Collective.

    u: a formula in t or a number for each input, the path of a CSV file of samples, or a function of t.
    t_end: may be left out for a CSV file, whose last time it then is.
    samples: the number of equally spaced times in the result, both ends included.
    rtol: the error allowed in one step, relative to the state.
    states: keep this rank's states at those times too. All else in the result is the same on every rank.
    """
    full = unwrap(system)
    check_run(samples, rtol)
    return run_system(full, shared_schedule(full, u, t_end, samples), rtol, solver, states)


def shared_schedule(system: FullSystem, u: Any, t_end: float | None, samples: int) -> Schedule:
    """Collective."""
    with collectively(system.comm):
        schedule = Schedule(as_signal(u, system.inputs), t_end, samples)
    if anywhere(system.comm, not np.array_equal(schedule.u, system.comm.bcast(schedule.u))):
        raise InputError("the input differs between ranks. Give every rank the same input, end time and samples.")
    return schedule


def run_system(
    system: FullSystem, schedule: Schedule, rtol: float, options: SolverOptions | None, states: bool = False
) -> Trajectory:
    """Collective."""
    comm = system.comm
    with monitored(comm), phase("full simulation"), np.errstate(all="ignore"), ExitStack() as stack:
        started = time.perf_counter()
        dynamics = system.dynamics
        solver = StepSolver(system.layout, dynamics.pattern, plan_steps(system.layout, dynamics.pattern, options))
        stack.enter_context(cleaning_up(solver.destroy))
        if system.E is not None:
            solver.check_mass(dynamics.mass)
        weights = np.abs(system.Ct) / np.maximum(total(comm, np.abs(system.Ct).sum(axis=0)), 1e-300)
        floor: float | None = _least_size(system, schedule) * _FLOOR
        share = _FLOOR
        while floor is not None:
            stepper = Stepper(system, solver, rtol)
            stack.enter_context(cleaning_up(stepper.destroy))
            run = _Run(system, schedule, stepper, rtol * floor, rtol * share, states)
            blow_up = run.integrate(rtol)
            floor, share = max(floor, share * run.growth.peak), 0.0
            floor = finer_floor(floor, run.growth.peak, total(comm, run.peaks @ weights)) if blow_up is None else None
            if floor is not None:
                progress("the outputs come from very small states; starting again to resolve them")
        x = None if run.x is None else system.to_user_order(run.x.T).T
        y = total(comm, run.y) + schedule.u @ system.D.T
        seconds = maximum(comm, time.perf_counter() - started)
    return Trajectory(t=schedule.times, u=schedule.u, y=y, x=x, blow_up=blow_up, steps=run.steps, seconds=seconds)


def _least_size(system: FullSystem, schedule: Schedule) -> float:
    """About the least that the largest state can be, with this forcing against all of its row's damping."""
    mass, damping = map(absolute_row_sums, (system.dynamics.rows(system.dynamics.mass), local_rows(system.A)))
    return maximum(system.comm, np.abs(system.B) @ schedule.peaks / (mass / schedule.t_end + damping)) or 1.0


class _Run:
    """One integration. A state's absolute tolerance is at least `atol`, and `share` times the largest state."""

    def __init__(
        self, system: FullSystem, schedule: Schedule, stepper: Stepper, atol: float, share: float, states: bool
    ) -> None:
        self._system, self._schedule, self._stepper, self._atol, self._share = system, schedule, stepper, atol, share
        samples, local = len(schedule.times), system.layout.local
        self.y = np.full((samples, system.outputs), np.nan)
        self.x = np.full((samples, local), np.nan) if states else None
        self.growth, self.peaks, self.steps, self._done = Growth(), np.zeros(local), 0, 0

    def integrate(self, rtol: float) -> float | None:
        """Fill in the samples, and return the time of a blow-up."""
        for segment in self._schedule.segments:
            self._record(segment.start)
            blow_up = self._cross(segment, rtol)
            if blow_up is not None:
                return blow_up
        self._record(np.inf)
        return None

    def _cross(self, segment: Segment, rtol: float) -> float | None:
        schedule, stepper, t = self._schedule, self._stepper, 0.0
        stepper.restart(lambda t: schedule.signal.at(min(segment.start + t, segment.stop)), 1e-5 * schedule.t_end)
        while t < segment.length * (1 - 1e-13):
            stepper.atol.array[:] = np.maximum(rtol * self.peaks, max(self._atol, self._share * self.growth.peak))
            end = min(segment.length, schedule.reach(segment.start + t) - segment.start)
            reached = stepper.step(min(end - t, 2 * schedule.longest_step))
            if reached is None or reached - t <= 50 * EPS * t:
                return self.growth.stalled(segment.start + t, "full")
            t, sizes = reached, np.abs(stepper.x.array_r)
            self.steps += 1
            pause()
            if self.growth.explodes(segment.start + t, maximum(self._system.comm, sizes)):
                return segment.start + t
            np.maximum(self.peaks, sizes, out=self.peaks)
            self._record(segment.start + t, segment.start)
        return None

    def _record(self, until: float, origin: float | None = None) -> None:
        """Sample the last step, whose clock started at `origin`; or without one, the present state."""
        times = self._schedule.times
        while self._done < len(times) and times[self._done] <= until:
            k, stepper = self._done, self._stepper
            x = stepper.x.array_r if origin is None else stepper.state_at(times[k] - origin)
            self.y[k] = x @ self._system.Ct
            if self.x is not None:
                self.x[k] = x
            self._done += 1
            if k and 5 * k // (len(times) - 1) > 5 * (k - 1) // (len(times) - 1):
                progress(f"t = {times[k]:.4g}, step {self.steps}", k / (len(times) - 1))
