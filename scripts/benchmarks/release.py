"""Today's code against an earlier release, in one run, on two ranks at order 20.

Usage: python scripts/benchmarks/release.py [drift | cube | million | public] ...
The release is checked out into build/ and set up there on first use.
"""

import subprocess
import tempfile
from pathlib import Path

import scipy.io
import scipy.sparse as sp
from harness import ROOT, burgers, choose, data_folder, disagreement, header, keep, median_run, reduce, row, run_command

RELEASE = "4497d5b"
# A long run of the release is stopped at this many times today's.
PATIENCE = 5
DRIFT = (0.6, 0.3)
PUBLIC = (
    *("fhn-1536", "rail/bilinear-371", "rail/rail_371.mat", "rail/rail_1357.mat"),
    *("slicot/CDplayer.mat", "slicot/building.mat", "slicot/heat-cont.mat"),
)


def released():
    root = ROOT / "build" / f"release-{RELEASE}"
    if not root.exists():
        subprocess.run(["git", "clone", "--quiet", ROOT, root], check=True)
        subprocess.run(["git", "checkout", "--quiet", RELEASE], cwd=root, check=True)
    subprocess.run([root / "scripts" / "setup"], check=True)
    return root


def cost(run):
    return f"{run.seconds:.1f} s, {run.memory:,.0f} MB, {run.report['counts']['solves']:,}"


def compare(name, *arguments, repeats=1):
    """In turn, so that a noisy spell falls on both."""
    root, news, olds = released(), [], []
    for _ in range(repeats):
        news.append(new := reduce(*arguments, ranks=2))
        limit = max(PATIENCE * new.seconds, 120)
        try:
            olds.append(reduce(*arguments, ranks=2, root=root, limit=limit))
        except TimeoutError:
            row(
                name,
                new.report["lyapunov"]["solver"],
                f"stopped after {limit:.0f} s",
                cost(new),
                f"over {PATIENCE} ×",
                "",
            )
            return new
    old, new = median_run(olds), median_run(news)
    difference = disagreement(new.sigma, old.sigma, min(run.report["trusted_singular_values"] for run in (old, new)))
    ratio = f"{old.seconds / new.seconds:.1f} ×"
    row(name, new.report["lyapunov"]["solver"], cost(old), cost(new), ratio, f"{difference:.0e}")
    return new


def drift(grid=200):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "drift")
        run_command("export", *burgers(grid), "--output", folder, "--format", "mtx")
        slope = sp.diags([-1, 1], [-1, 1], (grid, grid)) * (grid + 1) / 2
        A = scipy.io.mmread(folder / "A.mtx") - sp.kronsum(DRIFT[0] * slope, DRIFT[1] * slope)
        scipy.io.mmwrite(folder / "A.mtx", A.tocoo(), precision=17)
        compare(f"Burgers, grid {grid}, with the drift {DRIFT}", folder, repeats=3)


def cube():
    compare("Burgers, 3-D grid 60", *burgers(60, 3))


def million():
    keep("size-1000", vars(compare("Burgers, grid 1000", *burgers(1000))))


def public():
    for model in ("chafee-infante", "fitzhugh-nagumo", "rc-ladder"):
        compare(model, "--model", model, repeats=3)
    for grid in (5000, 50_000):
        compare(f"chafee-infante, grid {grid:,}, order 30", "--model", "chafee-infante", "--grid", grid, "--order", 30)
    for name in PUBLIC:
        compare(name, data_folder() / name, repeats=3)


if __name__ == "__main__":
    costs = (f"{name}: time, memory, solves" for name in (RELEASE, "Today"))
    header("Problem", "Solved by", *costs, "Speed-up", "Difference in σ")
    choose({study.__name__: study for study in (drift, cube, million, public)})
