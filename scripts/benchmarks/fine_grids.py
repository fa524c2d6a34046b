"""Chafee-Infante on ever finer grids, against the unlifted equation on grid 5,000.

Usage: python scripts/benchmarks/fine_grids.py [ORDER:GRID] ...
"""

import sys
import tempfile
from pathlib import Path

from harness import ROOT, disagreement, header, reduce, row

import qbhpc

sys.path.insert(0, str(ROOT / "tests"))
from support import unlifted
from support.dense import reduced_response, relative_error
from support.reference import COMPUTED

CASES = ("20:5000", "20:6000", "30:5000", "30:50000", "30:100000", "30:125000")


def error(rom, u, exact):
    try:
        return f"{relative_error(reduced_response(rom, u, 4.0), exact):.1e}"
    except AssertionError:
        return "blows up"


if __name__ == "__main__":
    responses = [(u, unlifted.chafee_infante_response(5000, u)) for u in unlifted.CHAFEE_INFANTE_INPUTS]
    header("Order", "Grid", "Difference from independent σ", "Error, first input", "Second input")
    for case in sys.argv[1:] or CASES:
        order, grid = map(int, case.split(":"))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rom.npz")
            run = reduce("--model", "chafee-infante", "--grid", grid, "--order", order, ranks=2, output=path)
            rom = qbhpc.load_rom(path)
        reference = COMPUTED.get(f"chafee-infante grid {grid}")
        difference = f"{disagreement(run.sigma, reference, order):.0e}" if reference else ""
        row(order, f"{grid:,}", difference, *(error(rom, *pair) for pair in responses))
