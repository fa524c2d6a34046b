"""The memory that a rank plans with is memory that it can have."""

import mmap
import re
import resource
from pathlib import Path

import pytest

from qbhpc.runtime.memory import memory_per_rank

ROOM = 200 << 20


@pytest.mark.parametrize(("kind", "field"), [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")])
def test_one_ranks_ulimit_bounds_the_memory_of_all(comm, kind, field):
    before = resource.getrlimit(kind)
    used = 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    if comm.rank == comm.size - 1:
        resource.setrlimit(kind, (used + ROOM, before[1]))
    try:
        available = memory_per_rank(comm)
        mmap.mmap(-1, available * 9 // 10, mmap.MAP_PRIVATE).close()
    finally:
        resource.setrlimit(kind, before)
    assert available == pytest.approx(ROOM, rel=0.1)
