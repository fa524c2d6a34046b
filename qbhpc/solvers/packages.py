"""The direct solvers that PETSc can call, and what each tells of its factorisation."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

_PETSC_NAMES = {"umfpack": "suitesparse"}
# Entries of MUMPS's INFOG, and values of the first.
_STATUS, _NEGATIVE_PIVOTS, _MEGABYTES = 1, 12, 22
MUMPS_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
MUMPS_OUT_OF_MEMORY = (-13, -19)
# Not every package reports its fill. A 2-D problem has about this many times the matrix's entries.
_TYPICAL_FILL = 10


def direct_packages(ranks: int) -> list[str]:
    """The direct solvers of this PETSc for a group of that size, in the order in which they are tried."""
    names = ("mumps", "umfpack", "superlu") if ranks == 1 else ("mumps", "superlu_dist")
    return ["petsc"] * (ranks == 1) + [
        name for name in names if PETSc.Sys.hasExternalPackage(_PETSC_NAMES.get(name, name))
    ]


@contextmanager
def factor_of(ksp: PETSc.KSP) -> Iterator[PETSc.Mat]:
    factor = ksp.getPC().getFactorMatrix()
    try:
        yield factor
    finally:
        factor.destroy()


def mumps_status(ksp: PETSc.KSP, package: str | None) -> int:
    """Negative if MUMPS has failed, and 0 for any other package."""
    if package != "mumps":
        return 0
    with factor_of(ksp) as factor:
        return int(factor.getMumpsInfog(_STATUS))


def negative_pivots(ksp: PETSc.KSP, package: str) -> int | None:
    """None unless the factorisation is a Cholesky one that counts them."""
    if package not in ("petsc", "mumps") or ksp.getPC().getType() != "cholesky":
        return None
    with factor_of(ksp) as factor:
        return int(factor.getMumpsInfog(_NEGATIVE_PIVOTS) if package == "mumps" else factor.getInertia()[0])


def factor_bytes(ksp: PETSc.KSP, package: str, n: int, entries: int) -> int:
    """Over all ranks, for a matrix with n rows and that many entries."""
    with factor_of(ksp) as factor:
        if package == "mumps":
            return int(factor.getMumpsInfog(_MEGABYTES)) * 10**6 + 28 * entries
        stored = int(factor.getInfo()["nz_used"]) if package == "petsc" else _TYPICAL_FILL * entries
    return 12 * stored + 40 * n
