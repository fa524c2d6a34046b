"""Distributed model reduction for quadratic-bilinear systems.

The names in `__all__` are the public interface; every submodule is private. They are imported on first
use, so that reduced models can be loaded and simulated where there is no MPI or PETSc.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qbhpc.analysis.comparison import Comparison as Comparison
    from qbhpc.analysis.comparison import compare as compare
    from qbhpc.analysis.energy import energy_bounds as energy_bounds
    from qbhpc.analysis.full_simulation import simulate_system as simulate_system
    from qbhpc.analysis.h2 import h2_error as h2_error
    from qbhpc.analysis.h2 import h2_norm as h2_norm
    from qbhpc.analysis.plots import plot_reduction as plot_reduction
    from qbhpc.analysis.plots import plot_responses as plot_responses
    from qbhpc.analysis.reduced_simulation import simulate_rom as simulate_rom
    from qbhpc.analysis.target_error import reduce_to_error as reduce_to_error
    from qbhpc.analysis.trajectory import Trajectory as Trajectory
    from qbhpc.checkpoints.session import checkpointing as checkpointing
    from qbhpc.gramians.conditions import convergence_conditions as convergence_conditions
    from qbhpc.gramians.factors import Gramians as Gramians
    from qbhpc.gramians.factors import full_gramians as full_gramians
    from qbhpc.gramians.factors import truncated_gramians as truncated_gramians
    from qbhpc.gramians.lyapunov import solve_lyapunov as solve_lyapunov
    from qbhpc.io.export import save_system as save_system
    from qbhpc.io.rom import load_rom as load_rom
    from qbhpc.io.rom import save_rom as save_rom
    from qbhpc.io.system import load_system as load_system
    from qbhpc.linalg.solver_options import SolverOptions as SolverOptions
    from qbhpc.models.catalogue import builtin_model as builtin_model
    from qbhpc.reductors.balancing import balanced_truncation as balanced_truncation
    from qbhpc.reductors.irka import irka as irka
    from qbhpc.reductors.moments import moment_matching as moment_matching
    from qbhpc.reductors.reduction import Reduction as Reduction
    from qbhpc.reductors.tqb_irka import tqb_irka as tqb_irka
    from qbhpc.runtime.errors import InputError as InputError
    from qbhpc.runtime.errors import NumericalError as NumericalError
    from qbhpc.runtime.errors import QBError as QBError
    from qbhpc.runtime.errors import Stopped as Stopped
    from qbhpc.systems.hessian import Hessian as Hessian
    from qbhpc.systems.qbsystem import QBSystem as QBSystem
    from qbhpc.systems.reduced import ReducedModel as ReducedModel

_HOMES = {
    "Comparison": "analysis.comparison",
    "Gramians": "gramians.factors",
    "Hessian": "systems.hessian",
    "InputError": "runtime.errors",
    "NumericalError": "runtime.errors",
    "QBError": "runtime.errors",
    "QBSystem": "systems.qbsystem",
    "ReducedModel": "systems.reduced",
    "Reduction": "reductors.reduction",
    "SolverOptions": "linalg.solver_options",
    "Stopped": "runtime.errors",
    "Trajectory": "analysis.trajectory",
    "balanced_truncation": "reductors.balancing",
    "builtin_model": "models.catalogue",
    "checkpointing": "checkpoints.session",
    "compare": "analysis.comparison",
    "convergence_conditions": "gramians.conditions",
    "energy_bounds": "analysis.energy",
    "full_gramians": "gramians.factors",
    "h2_error": "analysis.h2",
    "h2_norm": "analysis.h2",
    "irka": "reductors.irka",
    "load_rom": "io.rom",
    "load_system": "io.system",
    "moment_matching": "reductors.moments",
    "plot_reduction": "analysis.plots",
    "plot_responses": "analysis.plots",
    "reduce_to_error": "analysis.target_error",
    "save_rom": "io.rom",
    "save_system": "io.export",
    "simulate_rom": "analysis.reduced_simulation",
    "simulate_system": "analysis.full_simulation",
    "solve_lyapunov": "gramians.lyapunov",
    "tqb_irka": "reductors.tqb_irka",
    "truncated_gramians": "gramians.factors",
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
