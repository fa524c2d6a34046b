"""Distributed model reduction for quadratic-bilinear systems.

The names in `__all__` are the public interface; every submodule is private. They are imported on first
use, so that reduced models can be loaded and simulated where there is no MPI or PETSc.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qbhpc.io.rom import load_rom as load_rom
    from qbhpc.io.rom import save_rom as save_rom
    from qbhpc.io.system import load_system as load_system
    from qbhpc.linalg.solver_options import SolverOptions as SolverOptions
    from qbhpc.models.catalogue import builtin_model as builtin_model
    from qbhpc.reductors.balancing import balanced_truncation as balanced_truncation
    from qbhpc.reductors.reduction import Reduction as Reduction
    from qbhpc.runtime.errors import InputError as InputError
    from qbhpc.runtime.errors import NumericalError as NumericalError
    from qbhpc.runtime.errors import QBError as QBError
    from qbhpc.systems.hessian import Hessian as Hessian
    from qbhpc.systems.qbsystem import QBSystem as QBSystem
    from qbhpc.systems.reduced import ReducedModel as ReducedModel

_HOMES = {
    "Hessian": "systems.hessian",
    "InputError": "runtime.errors",
    "NumericalError": "runtime.errors",
    "QBError": "runtime.errors",
    "QBSystem": "systems.qbsystem",
    "ReducedModel": "systems.reduced",
    "Reduction": "reductors.reduction",
    "SolverOptions": "linalg.solver_options",
    "balanced_truncation": "reductors.balancing",
    "checkpointing": "checkpoints.session",
    "Stopped": "runtime.errors",
    "builtin_model": "models.catalogue",
    "load_rom": "io.rom",
    "load_system": "io.system",
    "save_rom": "io.rom",
    "save_system": "io.export",
    "Trajectory": "analysis.trajectory",
    "simulate_rom": "analysis.reduced_simulation",
    "simulate_system": "analysis.full_simulation",
    "Comparison": "analysis.comparison",
    "compare": "analysis.comparison",
    "reduce_to_error": "analysis.target_error",
    "energy_bounds": "analysis.energy",
    "plot_reduction": "analysis.plots",
    "plot_responses": "analysis.plots",
    "Gramians": "gramians.factors",
    "truncated_gramians": "gramians.factors",
    "full_gramians": "gramians.factors",
    "solve_lyapunov": "gramians.lyapunov",
    "convergence_conditions": "gramians.conditions",
    "irka": "reductors.irka",
    "moment_matching": "reductors.moments",
    "tqb_irka": "reductors.tqb_irka",
    "h2_norm": "analysis.h2",
    "h2_error": "analysis.h2",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _import_module("qbhpc.runtime.installation").own_version()
    if name not in _HOMES:
        raise AttributeError(f"module 'qbhpc' has no attribute {name!r}")
    return getattr(_import_module(f"qbhpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
