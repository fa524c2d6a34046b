"""Distributed model reduction for nonlinear systems.

The names in `__all__` are the public interface; every submodule is private. They are imported on first
use, so that reduced models can be loaded and simulated where there is no MPI or PETSc.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

# For type checkers and editors, which cannot follow `__getattr__`.
if TYPE_CHECKING:
    from qbhpc.adapters.callbacks import from_callbacks
    from qbhpc.adapters.deployment import export_rom
    from qbhpc.adapters.fenicsx import from_ufl, to_functions
    from qbhpc.checkpoints.session import checkpointing
    from qbhpc.gramians.conditions import convergence_conditions
    from qbhpc.gramians.factors import Gramians, full_gramians, truncated_gramians
    from qbhpc.io.export import save_system
    from qbhpc.io.rom import load_rom, save_rom
    from qbhpc.io.system import load_system
    from qbhpc.lyapunov.equation import solve_lyapunov
    from qbhpc.models.catalogue import builtin_model
    from qbhpc.reductors.balancing import balanced_truncation
    from qbhpc.reductors.irka import irka
    from qbhpc.reductors.moments import moment_matching
    from qbhpc.reductors.reduction import Reduction
    from qbhpc.reductors.tqb_irka import tqb_irka
    from qbhpc.runtime.errors import InputError, NumericalError, QBError, Stopped
    from qbhpc.simulation.full import simulate_system
    from qbhpc.simulation.ranges import random_inputs
    from qbhpc.simulation.reduced import simulate_rom
    from qbhpc.simulation.steady import steady_state
    from qbhpc.simulation.trajectory import Trajectory
    from qbhpc.solvers.options import SolverOptions
    from qbhpc.systems.hessian import Hessian
    from qbhpc.systems.qbsystem import QBSystem
    from qbhpc.systems.reduced import ReducedModel
    from qbhpc.terms.term import Term
    from qbhpc.validation.comparison import Comparison, compare
    from qbhpc.validation.energy import energy_bounds
    from qbhpc.validation.h2 import h2_error, h2_norm
    from qbhpc.validation.plots import plot_reduction, plot_responses
    from qbhpc.validation.target_error import reduce_to_error
    from qbhpc.validation.trained import balance_trajectories, pod

_EXPORTS = {
    "adapters.callbacks": ["from_callbacks"],
    "adapters.deployment": ["export_rom"],
    "adapters.fenicsx": ["from_ufl", "to_functions"],
    "checkpoints.session": ["checkpointing"],
    "gramians.conditions": ["convergence_conditions"],
    "gramians.factors": ["Gramians", "full_gramians", "truncated_gramians"],
    "io.export": ["save_system"],
    "io.rom": ["load_rom", "save_rom"],
    "io.system": ["load_system"],
    "lyapunov.equation": ["solve_lyapunov"],
    "models.catalogue": ["builtin_model"],
    "reductors.balancing": ["balanced_truncation"],
    "reductors.irka": ["irka"],
    "reductors.moments": ["moment_matching"],
    "reductors.reduction": ["Reduction"],
    "reductors.tqb_irka": ["tqb_irka"],
    "runtime.errors": ["InputError", "NumericalError", "QBError", "Stopped"],
    "simulation.full": ["simulate_system"],
    "simulation.ranges": ["random_inputs"],
    "simulation.reduced": ["simulate_rom"],
    "simulation.steady": ["steady_state"],
    "simulation.trajectory": ["Trajectory"],
    "solvers.options": ["SolverOptions"],
    "systems.hessian": ["Hessian"],
    "systems.qbsystem": ["QBSystem"],
    "systems.reduced": ["ReducedModel"],
    "terms.term": ["Term"],
    "validation.comparison": ["Comparison", "compare"],
    "validation.energy": ["energy_bounds"],
    "validation.h2": ["h2_error", "h2_norm"],
    "validation.plots": ["plot_reduction", "plot_responses"],
    "validation.target_error": ["reduce_to_error"],
    "validation.trained": ["balance_trajectories", "pod"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _import_module("qbhpc.runtime.installation").own_version()
    if name not in _HOMES:
        raise AttributeError(f"module 'qbhpc' has no attribute {name!r}")
    try:
        return getattr(_import_module(f"qbhpc.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"qbhpc.{name} works on full systems, which need MPI, PETSc and qbhpc's compiled kernels: {error}. "
            "Reduced models need none of them. See docs/install.md."
        ) from None


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
