"""What checkpoints cost and what they save, and how soon a failure on one rank ends the others.

Usage: python scripts/benchmarks/restart.py [kills | resume | cost | failures] ...
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from harness import ROOT, burgers, choose, command_line, disagreement, header, reduce, row


def kill_after(seconds, *arguments, ranks):
    """SIGKILL to the launcher and to every rank. False if the run had ended by then."""
    with tempfile.TemporaryDirectory() as folder:
        line = command_line("reduce", *arguments, ranks=ranks)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(line, cwd=folder, start_new_session=True, **quiet)
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
            return False
        # The ranks have process groups of their own, but stay in the session that was made for this job.
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(ProcessLookupError):
                if os.getsid(int(entry.name)) == process.pid:
                    os.kill(int(entry.name), signal.SIGKILL)
        process.wait()
        return True


def kills():
    system, rng = burgers(70), random.Random(0)
    whole, differences, resumed = reduce(*system, ranks=2), [], 0
    while len(differences) < 20:
        with tempfile.TemporaryDirectory() as folder:
            arguments = (*system, "--checkpoint", folder, "--checkpoint-interval", 0.05)
            if kill_after(rng.uniform(0.25, 1.2) * whole.seconds, *arguments, ranks=rng.choice([1, 2, 3])):
                resumed += any(Path(folder).glob("generation-0*"))
                differences.append(disagreement(reduce(*arguments, ranks=rng.choice([1, 2, 3])).sigma, whole.sigma))
    header("Kills", "Of which after the first checkpoint", "Largest difference in σ₁ … σ₂₀")
    row(len(differences), resumed, f"{max(differences):.0e}")


def resume(intervals=(0.5, 1)):
    header("Interval", "Whole run", "Killed after", "Rest of the run", "Share of a run")
    for interval in intervals:
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            arguments = (*burgers(300), "--checkpoint-interval", interval, "--checkpoint")
            whole = reduce(*arguments, first, ranks=2).seconds
            kill_after(0.7 * whole, *arguments, second, ranks=2)
            rest = reduce(*arguments, second, ranks=2).seconds
        row(f"{interval} s", f"{whole:.1f} s", f"{0.7 * whole:.1f} s", f"{rest:.1f} s", f"{rest / whole:.0%}")


def cost():
    """From the report's own timer: two whole runs would differ by more in noise."""
    with tempfile.TemporaryDirectory() as folder:
        run = reduce(*burgers(200), "--checkpoint", folder, ranks=2)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*.bin")) / 1e6
    seconds = run.report["phases"]["checkpoints"]["seconds"]
    header("Run", "In checkpoints", "Share", "On disk")
    row(f"{run.seconds:.1f} s", f"{seconds:.2f} s", f"{seconds / (run.seconds - seconds):.1%}", f"{size:.0f} MB")


def failures():
    phases = ("assembly", "checkpoints", "analysis", "spectrum", "linear Gramians", "pilot", "Hessian products")
    seconds = []
    for k, phase in enumerate((*phases, "quadratic Gramians", "balancing", "projection")):
        with tempfile.TemporaryDirectory() as folder:
            job = [
                sys.executable,
                ROOT / "tests/support/faulty.py",
                "raise",
                k % 3,
                phase,
                *burgers(10),
                "--checkpoint",
                "c",
            ]
            job += ["--lyapunov", "adi"] * (phase == "pilot")
            line = ["bash", "-c", '. "$0" && exec mpiexec -n 3 "$@"', ROOT / "scripts/mpi-environment", *job]
            start = time.perf_counter()
            result = subprocess.run(list(map(str, line)), cwd=folder, capture_output=True, text=True, timeout=60)
            seconds.append(time.perf_counter() - start)
        if result.returncode != 1 or result.stderr.count("error: ") != 1:
            sys.exit(f"a failure in {phase} did not end in one message:\n{result.stderr}")
    header("Phases", "Longest whole job, on three ranks")
    row(len(seconds), f"{max(seconds):.1f} s")


if __name__ == "__main__":
    choose({study.__name__: study for study in (kills, resume, cost, failures)})
