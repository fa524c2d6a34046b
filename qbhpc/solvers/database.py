"""The PETSc options of the solvers for shifted systems and time steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from qbhpc.runtime.errors import InputError, NumericalError

PREFIX = "adi_"


@contextmanager
def temporary_options(values: dict[str, Any], override: bool = False) -> Iterator[None]:
    """Set options for the block. Unless overridden, the user's own win."""
    database = PETSc.Options(PREFIX)
    before = {name: database.getString(name) if database.hasName(name) else None for name in values}
    changed = [name for name in values if override or before[name] is None]
    for name in changed:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in changed:
            database.delValue(name)
            if before[name] is not None:
                database.setValue(name, before[name])


def user_has_chosen() -> bool:
    """Whether any PETSc option is set for these solvers."""
    return bool(PETSc.Options(PREFIX).getAll())


def configure(ksp: PETSc.KSP, ksp_type: str, pc_type: str, package: str | None, ordered: bool) -> None:
    """Set these defaults, and the user's options over them. `ordered` rows are in a fill-reducing order already."""
    ksp.setOptionsPrefix(PREFIX)
    ksp.setType(ksp_type)
    ksp.setTolerances(atol=1e-300, max_it=1000)
    pc = ksp.getPC()
    pc.setType(pc_type)
    if package is not None:
        pc.setFactorSolverType(package)
        # The default test for a zero pivot is absolute, and would depend on the user's units.
        pc.setFactorPivot(zeropivot=1e-300)
        if ordered and package == "petsc":
            pc.setFactorOrdering("natural")
    ksp.setFromOptions()
    if ksp.getType() == "preonly" and pc.getType() not in ("lu", "cholesky"):
        # One application of the user's preconditioner would not be a solve.
        ksp.setType("gmres")
        ksp.setFromOptions()
        if ksp.getType() == "preonly":
            raise InputError(f"the KSP type preonly solves nothing with the PC {pc.getType()}. Choose another.")
    if ksp.getType() in ("cg", "gmres", "bcgs") and not PETSc.Options(PREFIX).hasName("ksp_norm_type"):
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)


def refusal(error: PETSc.Error) -> Exception:
    """What to raise when PETSc fails to set a solver up."""
    if error.ierr == 55:  # PETSC_ERR_MEM
        return NumericalError("a factorisation ran out of memory. Use fewer --groups, or --solver iterative.")
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
    reason = " ".join(line for line in lines if not line.startswith("See http"))
    return InputError(f"PETSc could not set up the solver. Check the PETSc options. It says: {reason}")
