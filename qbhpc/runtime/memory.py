"""How much memory this process uses, and how much it may."""

import ctypes
import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_WORTH_RETURNING = 1 << 31
# `ulimit -v` and `ulimit -d`, each with the field of /proc/self/statm that counts against it.
_PROCESS_LIMITS = {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 5}
# A process at its limit still needs a budget to plan with.
_LEAST_ROOM = 1 << 20


def peak_memory() -> int:
    """The largest resident size so far, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def resident_memory() -> int:
    """The resident size now, in bytes."""
    return _in_use(1) or peak_memory()


def _in_use(field: int) -> int:
    """A field of /proc/self/statm, in bytes; 0 where there is no such file."""
    with suppress(OSError), open("/proc/self/statm") as file:
        return int(file.read().split()[field]) * resource.getpagesize()
    return 0


def return_free_memory() -> None:
    """glibc keeps freed arrays of under 32 MB, and larger ones never reuse that room."""
    if resident_memory() > _WORTH_RETURNING:
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def memory_per_rank(comm: MPI.Comm) -> int:
    """The smallest share, in bytes, that a rank has of its node's or its job's memory, within `ulimit`. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min([_node_memory(), *_control_group_limits()]) // node.size
    node.Free()
    return int(comm.allreduce(min([share, *_room_under_ulimit()]), op=MPI.MIN))


def _room_under_ulimit() -> list[int]:
    """These limits are each process's own, and its libraries and MPI's buffers have used some hundred MB of them."""
    limits = {field: resource.getrlimit(kind)[0] for kind, field in _PROCESS_LIMITS.items()}
    return [max(most - _in_use(field), _LEAST_ROOM) for field, most in limits.items() if most != resource.RLIM_INFINITY]


def _node_memory() -> int:
    with suppress(OSError, IndexError):
        return int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]) * 1024
    return os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()


def _control_group_limits() -> list[int]:
    """Batch systems and containers limit memory through control groups, version 1 or 2."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers in ("", "memory"):
                folder = Path("/sys/fs/cgroup", controllers, path.lstrip("/"))
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (folder, *folder.parents):
                    with suppress(OSError, ValueError):
                        limits.append(int((level / name).read_text()))
    return limits
