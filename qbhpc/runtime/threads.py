"""One BLAS thread a rank, unless the user says otherwise."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_VARIABLES = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}


def _unchosen() -> list[str]:
    """The libraries for which the user has named no number. PBS itself sets OMP_NUM_THREADS, to a chunk's cores."""
    if os.environ.get("OMP_NUM_THREADS") and "PBS_JOBID" not in os.environ:
        return []
    return [library for library, variable in _VARIABLES.items() if not os.environ.get(variable)]


def start_with_one_thread() -> None:
    """For programs, before NumPy is imported, so that no idle threads are ever started."""
    libraries = _unchosen()
    os.environ.update({_VARIABLES[library]: "1" for library in libraries})
    if len(libraries) == len(_VARIABLES):
        os.environ["OMP_NUM_THREADS"] = "1"


def one_thread() -> AbstractContextManager[Any]:
    """For library calls, which must give the caller's thread count back."""
    libraries = _unchosen()
    if not libraries:
        return nullcontext()
    from threadpoolctl import ThreadpoolController

    openmp = ["openmp"] * (len(libraries) == len(_VARIABLES))
    return ThreadpoolController().select(internal_api=[*libraries, *openmp]).limit(limits=1)
