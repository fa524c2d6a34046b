"""Driving ADI iterations through cycles of shifts that they share, so that each is factorised once."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg as la

from qbhpc.gramians import shifts
from qbhpc.gramians.adi import ADI, RECENT_COLUMNS
from qbhpc.linalg.compression import finest_tolerance, orthonormal_basis
from qbhpc.linalg.pencil import Pencil
from qbhpc.linalg.shifted import ShiftedSolver
from qbhpc.linalg.solver_group import SingularShift
from qbhpc.linalg.spectrum import Spectrum, unstable
from qbhpc.linalg.tall import Tall, inner
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.collective import on_root, total
from qbhpc.runtime.errors import NumericalError
from qbhpc.runtime.monitor import progress


class Cycles:
    """Runs cycles of shifts. `pause` is called wherever the iterations could be saved. Collective."""

    def __init__(
        self,
        solver: ShiftedSolver,
        spectrum: Spectrum,
        accuracy: float,
        max_steps: int,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        self.solver, self.spectrum, self.max_steps, self.pause = solver, spectrum, max_steps, pause
        self.accuracy = accuracy
        self._real, self.rate = shifts.real_cycle(spectrum, reused=not solver.recycles)
        self._extra: list[complex] = []

    def converge(self, iterations: Sequence[ADI]) -> None:
        """Cycle until every iteration has reached its target, and compress the factors."""
        while self.advance(iterations) or not self.verify(iterations):
            pass
        for adi in iterations:
            adi.Z.compress()

    def verify(self, iterations: Sequence[ADI]) -> bool:
        """Test the error estimates by solving for a sample of what the iterations have left out.

        They assume that what is left acts like what was taken, which a weakly excited slow or lightly
        damped mode does not. An estimate that fails is raised, and the result is False.
        """
        if self.solver.pencil.symmetric:
            # With a real spectrum, each cycle damps every mode of the columns that it takes.
            iterations = [adi for adi in iterations if not adi.never_skipped]
        probes = [ADI(Tall(adi.layout, [adi.samples()]), adi.transposed, 1e-3) for adi in iterations]
        while running := [p for p in probes if p.residual and not (p.history and p.history[-1]["residual"] < 0.1)]:
            self._cycle(running, everything=True)
        holds = True
        for adi, probe in zip(iterations, probes, strict=True):
            size = float(total(adi.layout.comm, probe.Z.squares @ adi.Z.scale() ** -2)) ** 0.5
            # The sample measures all directions together, and the estimate only the largest.
            size /= max(3.0, adi.W.width**0.5)
            claimed = adi.gain * max(adi.residual, adi.expected, adi.lost)
            if size > 2 * max(adi.error, claimed, finest_tolerance(adi.layout)) and claimed > 0:
                adi.gain = adi.least_gain = adi.gain * size / claimed
                holds = False
        return holds

    def advance(self, iterations: Sequence[ADI], everything: bool = False) -> bool:
        """One cycle on the iterations that have not reached their targets. False if all have.

        With `everything`, the cycle takes all directions of the residuals, not only the largest.
        """
        running = [adi for adi in iterations if not adi.finished]
        if not running:
            return False
        self._cycle(running, everything)
        self._show(running)
        return True

    def _cycle(self, running: Sequence[ADI], everything: bool) -> None:
        for adi in running:
            adi.begin_cycle(self.rate, everything)
        cycle = [self._real, self._extra] if self._extra else [self._real]
        for batch in (batch for part in cycle for batch in shifts.batches(part, self.solver.groups)):
            for adi in running:
                self._step(adi, batch)
            self.pause()
        # Real shifts suit a symmetric pencil, unless it is unstable or its spectrum was misjudged.
        limit = 0.6 if self.solver.pencil.symmetric else min(3 * self.rate, 0.6)
        slow = [adi for adi in running if adi.end_cycle(self.solver) > limit]
        if slow:
            self._adapt(slow)

    def _step(self, adi: ADI, batch: list[complex]) -> None:
        if adi.steps >= self.max_steps:
            residual = f"{adi.history[-1]['residual']:.1e}" if adi.history else "not yet reduced"
            raise NumericalError(
                f"ADI did not converge in {self.max_steps} steps: the relative residual is {residual}. "
                "A probably has lightly damped modes. Raise --max-steps, or damp them with --shift."
            )
        try:
            adi.step(self.solver, batch, self.accuracy)
        except SingularShift as error:
            raise unstable(-error.shift, self.solver.pencil.shift) from None

    def _show(self, running: Sequence[ADI]) -> None:
        size = self.solver.layout.n**0.5
        steps, residual = (max(adi.history[-1][key] for adi in running) for key in ("steps", "residual"))
        done = min(
            np.log(np.clip(adi.remainder, adi.target, size) / size) / np.log(min(adi.target / size, 0.5))
            for adi in running
        )
        progress(f"step {steps:.0f}, residual {residual:.1e}", float(done))

    def _adapt(self, slow: Sequence[ADI]) -> None:
        """Aim extra shifts at the modes that are left in the residuals."""
        pencil = self.solver.pencil
        modes = [_residual_modes(pencil, adi) for adi in slow]
        self._extra = on_root(pencil.layout.comm, shifts.extra_shifts, modes, self._real, self._extra, self.rate)
        self.solver.keep([*self._real, *self._extra])


def _residual_modes(pencil: Pencil, adi: ADI) -> tuple[Array, Array]:
    """Ritz values on the latest columns of Z, and their amplitudes in the residual.

    Raises if one of them is an eigenvalue that no shift can damp.
    """
    layout, comm = pencil.layout, pencil.layout.comm
    leading = adi.W.columns(0, 8)
    if adi.recent is None:
        adi.recent = [adi.Z.columns(adi.Z.width - RECENT_COLUMNS // 2, adi.Z.width)]
    U = orthonormal_basis(Tall(layout, [*adi.recent, leading[:, :2]]), 1e-10)
    AU, EU = pencil.A(adi.transposed) @ U, pencil.E(adi.transposed) @ U
    projected = [inner(layout, EU, block) for block in (AU, EU, leading)]
    values, vectors, sizes = on_root(comm, _ritz, *projected)
    suspects = np.flatnonzero(values.real >= -1e-13 * np.abs(values))
    if len(suspects):
        images = [AU @ vectors[:, suspects], EU @ vectors[:, suspects] * values[suspects]]
        norms = [total(comm, (np.abs(x) ** 2).sum(axis=0)) for x in (images[0] - images[1], images[1])]
        converged = values[suspects[norms[0] <= 1e-18 * norms[1]]]
        if len(converged):
            raise unstable(complex(converged[np.argmax(converged.real)]), pencil.shift)
    return values, sizes


def _ritz(A: Array, E: Array, W: Array) -> tuple[Array, Array, Array]:
    values, vectors = la.eig(A, E)
    values, vectors = values[np.isfinite(values)], vectors[:, np.isfinite(values)]
    images = E @ vectors
    norms = np.sqrt(np.abs(np.einsum("ij,ij->j", vectors.conj(), images)))
    amplitudes = np.linalg.lstsq(images / np.maximum(norms, 1e-300), W, rcond=1e-12)[0]
    return values, vectors, np.linalg.norm(amplitudes, axis=1)
