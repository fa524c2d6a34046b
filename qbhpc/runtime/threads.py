"""One BLAS thread a rank, unless the user says otherwise."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def _chosen() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


def start_with_one_thread() -> None:
    """For programs, before NumPy is imported, so that no idle threads are ever started."""
    if not _chosen():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def one_thread() -> AbstractContextManager[Any]:
    """For library calls, which must give the caller's thread count back."""
    if _chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)
