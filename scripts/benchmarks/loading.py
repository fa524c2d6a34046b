"""Time and memory of loading a system. Prints Markdown.

With no arguments: a million states from the parallel format, on 1 and 4 ranks. Otherwise: the given inputs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


def measure(path, partition):
    from qbhpc.runtime.threads import start_with_one_thread

    start_with_one_thread()
    import h5py  # noqa: F401
    from mpi4py import MPI

    from qbhpc import load_system
    from qbhpc.runtime.memory import peak_memory

    comm = MPI.COMM_WORLD
    comm.Barrier()
    idle, read, start = peak_memory(), bytes_read(), time.perf_counter()
    with load_system(path, partition=partition) as system:
        comm.Barrier()
        figures = [time.perf_counter() - start, len(system.rows), bytes_read() - read, peak_memory() - idle]
    by_rank = comm.gather(figures)
    if comm.rank == 0:
        print(json.dumps(by_rank))


def run(ranks, *arguments):
    # Open MPI would otherwise refuse to run as root, or on fewer cores than ranks.
    allowed = ["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe"]
    environment = {**dict.fromkeys(allowed, "1"), "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, env={**environment, **os.environ}, check=True, stdout=subprocess.PIPE).stdout


def span(values, unit=1):
    low, high = (f"{value / unit:,.0f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="*", type=Path)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--partition", default="auto")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.inputs[0], options.partition)
        return
    with tempfile.TemporaryDirectory() as folder:
        if not options.inputs:
            options.inputs = [Path(folder, "burgers-1000.h5")]
            run(2, "-m", "qbhpc.export", "--quiet", "--model", "burgers", "--grid", 1000, "--output", *options.inputs)
        print("| Input | Ranks | Seconds | Rows a rank | MB read a rank | Peak MB a rank, above idle |")
        print("|---|---|---|---|---|---|")
        for path in options.inputs:
            for ranks in options.ranks:
                output = run(ranks, __file__, "--measure", path, "--partition", options.partition)
                seconds, rows, read, peak = zip(*json.loads(output), strict=True)
                cells = [path.name, ranks, f"{max(seconds):.2f}", span(rows), span(read, 1e6), span(peak, 1e6)]
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
