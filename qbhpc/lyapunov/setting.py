"""All that projection needs to know of a pencil, and whether it can be tried at all."""

from dataclasses import dataclass

from petsc4py import PETSc

from qbhpc.lyapunov.cycles import Cycles
from qbhpc.lyapunov.probes import Bands
from qbhpc.runtime.arrays import EPS
from qbhpc.solvers.constrained import ConstrainedSolver
from qbhpc.solvers.database import PREFIX
from qbhpc.solvers.dissipative import DissipativePencil
from qbhpc.solvers.energy import EnergyPencil, Unsuitable
from qbhpc.solvers.solenoidal import SolenoidalPencil

# The projected K has the fastest modes' round-off in every entry, even if those are mere penalties. The small singular
# values typically feel it this many times over, and finding that out by trying would waste most of a run.
_AMPLIFICATION = 1e3


@dataclass(frozen=True)
class Setting:
    """`stiffness` is how much solves amplify round-off, and `max_steps` the most poles applied to one equation."""

    pencil: EnergyPencil
    bands: Bands
    stiffness: float
    max_steps: int

    @classmethod
    def of(cls, cycles: Cycles) -> "Setting":
        """Raises `Unsuitable`. Collective."""
        spectrum, bands = cycles.spectrum, Bands.over(cycles.spectrum)
        if EPS * abs(spectrum.fastest / spectrum.slowest) * _AMPLIFICATION > cycles.accuracy:
            raise Unsuitable("the system is too stiff for this accuracy")
        if PETSc.Options(PREFIX).getReal("ksp_rtol", 0.0) > min(bands.tolerances):
            raise Unsuitable("-ksp_rtol is too rough for an estimate of the error")
        solver = cycles.solver
        if isinstance(solver, ConstrainedSolver):
            return cls(SolenoidalPencil(solver, bands.centres.tolist()), bands, spectrum.stiffness, cycles.max_steps)
        return cls(DissipativePencil(solver, spectrum), bands, spectrum.stiffness, cycles.max_steps)
