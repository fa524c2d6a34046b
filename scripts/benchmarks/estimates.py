"""The reported errors of the singular values against the true ones, on the random systems of the tests.

Usage: python scripts/benchmarks/estimates.py
"""

import logging
import sys

from harness import ROOT, header, row

sys.path.insert(0, str(ROOT / "tests"))
from support import sweep

if __name__ == "__main__":
    logging.getLogger("qbhpc").setLevel(logging.ERROR)
    header("Systems", "Solved by projection", "Largest true error, as a share of the reported one")
    for count, which, make in ((600, "without", sweep.sample), (200, "with", sweep.constrained_sample)):
        reports, shares = zip(*(sweep.trial(make(seed), seed) for seed in range(count)), strict=True)
        projected = sum(report["lyapunov"]["solver"] == "projection" for report in reports)
        row(f"{count} {which} a constraint", projected, f"{max(map(max, shares)):.2f}")
