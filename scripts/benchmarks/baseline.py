"""qbhpc and the pyMOR baseline side by side, on the same MatrixMarket files, at order 20.

Usage: python scripts/benchmarks/baseline.py [burgers | rail | cavity] ...
The baseline gets its faster setting (Wachspress shifts, two BLAS threads) and an environment of its own
with the current NumPy and SciPy, which is made on first use.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from harness import ROOT, burgers, choose, data_folder, disagreement, header, keep, median_run, reduce, row, run_command

SOURCES = {
    "burgers": lambda: burgers(100),
    "rail": lambda: [data_folder() / "rail/rail_79841.mat"],
    "cavity": lambda: [data_folder() / "navier-stokes/cavity-722-unconstrained"],
}


def baseline_python():
    venv = Path(os.environ.get("QBHPC_BASELINE_VENV", ROOT / ".venv-baseline"))
    if not list(venv.glob("lib/*/site-packages/pymor")):
        print(f"installing pyMOR with pip into {venv}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/python", "-m", "pip", "install", "--quiet", "pymor==2026.1.*"], check=True)
    return venv / "bin/python"


def run_baseline(folder, output):
    # Settings that pin an older OpenBLAS to older kernels would only slow the baseline's own.
    env = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    arguments = [
        baseline_python(),
        Path(__file__).with_name("pymor_qbbt.py"),
        folder,
        "20",
        output,
        "wachspress_shifts",
    ]
    start = time.perf_counter()
    process = subprocess.Popen(arguments, env={**env, "OMP_NUM_THREADS": "2"})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the baseline failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6, np.load(output)["singular_values"]


def compare(name):
    with tempfile.TemporaryDirectory() as scratch:
        source, folder = SOURCES[name](), Path(scratch, name)
        if Path(str(source[0])).is_dir():
            folder = source[0]
        else:
            run_command("export", *source, "--output", folder, "--format", "mtx")
        seconds, memory, sigma = run_baseline(folder, Path(scratch, "baseline.npz"))
        runs = {ranks: median_run([reduce(folder, ranks=ranks) for _ in range(3)]) for ranks in (1, 2)}
    row(name, "pyMOR, 2 threads", f"{seconds:.1f} s", "", f"{memory:.0f} MB", "", "")
    for ranks, run in runs.items():
        times = f"{run.seconds:.1f} s", f"{seconds / run.seconds:.1f} ×"
        sizes = f"{run.memory:.0f} MB", f"{run.memory / memory:.2f}"
        row("", f"qbhpc, {ranks} rank{'s' * (ranks > 1)}", *times, *sizes, f"{disagreement(run.sigma, sigma):.0e}")
    keep(f"baseline-{name}", {"baseline": seconds, **{ranks: vars(run) for ranks, run in runs.items()}})


if __name__ == "__main__":
    header("Problem", "Program", "Time", "Speed-up", "Peak memory", "Share of pyMOR's", "Difference in σ₁ … σ₂₀")
    choose({name: partial(compare, name) for name in SOURCES})
