"""What is installed, and whether it can work together."""

import os
import platform
from importlib import import_module
from typing import Any

from qbhpc.runtime.errors import InputError

# How MPI's launchers tell a process the number of its siblings: Open MPI, MVAPICH, and MPICH with its kin.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
)


def own_version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("qbhpc")
    except PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    import mpi4py
    import numpy
    import scipy
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    return {
        "qbhpc": own_version(),
        "python": platform.python_version(),
        "numpy": numpy.__version__,
        "scipy": scipy.__version__,
        "mpi4py": mpi4py.__version__,
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
    }


def check_petsc() -> None:
    import numpy
    from petsc4py import PETSc

    scalar = numpy.dtype(PETSc.ScalarType)
    if scalar != numpy.float64:
        raise InputError(
            f"this PETSc is built for {scalar.name} scalars, but qbhpc needs real double precision. "
            "Point PETSC_DIR and SLEPC_DIR, or the environment's module, at a real build."
        )


def slurm_tasks() -> int:
    """In this step of a Slurm job; 0 outside one. They may be one MPI job, or a farm of separate runs."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    return int(tasks) if tasks.isdigit() else 0


def launched_as() -> tuple[int, int]:
    """The number of processes that an MPI launcher says it started, and this one's rank among them."""
    # srun sets the last pair too, whatever its tasks are.
    for size, rank in _LAUNCHERS[: -1 if slurm_tasks() else None]:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def skip_network_probes() -> None:
    """Before MPI starts. Open MPI spends 0.2 s looking for a fabric, which a job on one node has no use for."""
    on_one_node = os.environ.get("OMPI_COMM_WORLD_SIZE", "none") == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    if on_one_node and not any(f"OMPI_MCA_{layer}" in os.environ for layer in ("pml", "btl", "mtl")):
        os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,vader")


def optional_module(name: str, package: str) -> Any:
    """A module of another library, which only some functions need."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"this needs {package}, which cannot be imported ({error}). See docs/install.md.") from None
