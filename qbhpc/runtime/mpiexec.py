"""Ending a job of Open MPI 4 with an exit status, but without the banners that would bury its one message.

Its `mpiexec` adds a dozen lines to a non-zero status or to MPI_Abort. It can be told to be quiet, but is then silent
too about a rank that was killed or a program that it cannot find. It adds nothing to an abort through PMIx.
"""

import ctypes
import os
import sys
from contextlib import suppress

_NO_ITEMS = (None, ctypes.c_size_t(0))


def report_status(status: int) -> None:
    """Unless the status is 0, have `mpiexec` end all ranks with it. Under any other launcher this does nothing.

    If MPI has not been started, every process must call this, or `mpiexec` takes it for one that left too early.
    """
    # mpiexec gives each rank a process group. A command within a rank's script must leave the decision to that script.
    if "OMPI_MCA_orte_hnp_uri" not in os.environ or os.getpgrp() != os.getpid():
        return
    # Without the library, the banners follow the message.
    with suppress(OSError):
        pmix = ctypes.CDLL("libpmix.so.2")
        if pmix.PMIx_Init(None, *_NO_ITEMS) == 0:
            if status:
                sys.stdout.flush()
                pmix.PMIx_Abort(status, None, *_NO_ITEMS)
                os._exit(status)
            pmix.PMIx_Finalize(*_NO_ITEMS)
