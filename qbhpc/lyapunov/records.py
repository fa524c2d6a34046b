"""What a checkpoint holds of an iteration. The keys are the format, and must outlive any attribute's name.

Projection needs only vectors that span its space. For ADI, the solution is Z Zᵀ plus that of the equation with the
residual W; the other keys let it keep its error estimate and its place in a cycle of shifts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbhpc.linalg.compression import Factor, Graded
from qbhpc.linalg.layout import RowLayout
from qbhpc.linalg.tall import Tall
from qbhpc.lyapunov.adi import ADI, Cycle
from qbhpc.lyapunov.galerkin import Galerkin
from qbhpc.lyapunov.growing import Solution

Record = dict[str, Any]


def factor_record(factor: Factor) -> Record:
    return {
        "blocks": factor.blocks,
        "sizes": factor.sizes.tolist(),
        "squares": factor.squares,
        "tolerance": factor.tolerance,
        "dropped": factor.dropped,
    }


def restore_factor(factor: Factor, record: Record) -> None:
    factor.blocks, factor.sizes, factor.squares = record["blocks"], np.array(record["sizes"]), record["squares"]
    factor.tolerance, factor.dropped = record["tolerance"], record["dropped"]


def adi_record(adi: ADI) -> Record:
    cycle = adi.cycle and {
        "columns": adi.cycle.columns,
        "threshold": adi.cycle.threshold,
        "expected": adi.cycle.expected,
        "added": adi.cycle.added,
        "peaks": adi.cycle.peaks,
        "position": adi.cycle.position,
    }
    return {
        "transposed": adi.transposed,
        "Z": factor_record(adi.Z),
        "W": adi.W.blocks,
        "sizes": adi.sizes.tolist(),
        "cycle": cycle,
        "envelope": adi.envelope,
        "rhs_squares": adi.rhs_squares,
        "lost": adi.lost,
        "lost_squares": adi.lost_squares,
        "lost_samples": adi.lost_samples,
        "gain": adi.gain,
        "least_gain": adi.least_gain,
        "expected": adi.expected,
        "never_skipped": adi.never_skipped,
        "verified": adi.verified,
        "target": adi.target,
        "steps": adi.steps,
        "history": adi.history,
        "defects": adi.defects,
        "response": adi.response,
        "missing": adi.missing,
    }


def adi_from(layout: RowLayout, record: Record) -> ADI:
    adi = ADI(Tall(layout), record["transposed"], 0.0)
    restore_factor(adi.Z, record["Z"])
    adi.W, adi.sizes = Tall(layout, record["W"]), np.array(record["sizes"])
    if cycle := record["cycle"]:
        adi.cycle = Cycle(*(cycle[key] for key in ("columns", "threshold", "expected", "added", "peaks", "position")))
    adi.envelope, adi.rhs_squares = record["envelope"], record["rhs_squares"]
    adi.lost, adi.lost_squares, adi.lost_samples = record["lost"], record["lost_squares"], record["lost_samples"]
    adi.gain, adi.least_gain, adi.expected = record["gain"], record["least_gain"], record["expected"]
    adi.never_skipped, adi.verified, adi.target = record["never_skipped"], record["verified"], record["target"]
    adi.steps, adi.history = record["steps"], record["history"]
    adi.defects, adi.response = record["defects"], record["response"]
    # Version 1 of the format lacks this.
    adi.missing = record.get("missing", adi.missing)
    return adi


def galerkin_record(sharing: Sequence[Galerkin]) -> Record:
    """Of the equations on one space."""
    return {"basis": sharing[0].space.U.blocks, "histories": [equation.history for equation in sharing]}


def restore_galerkin(sharing: Sequence[Galerkin], record: Record) -> None:
    for block in record["basis"]:
        sharing[0].space.extend(block.copy())
    for equation, history in zip(sharing, record["histories"], strict=True):
        equation.history = list(history)


def solution_record(solution: Solution) -> Record:
    factor = {"columns": solution.factor.columns, "sizes": solution.factor.sizes.tolist()}
    return {**factor, "errors": solution.errors, "error": solution.error}


def solution_from(record: Record) -> Solution:
    return Solution(Graded(record["columns"], np.array(record["sizes"])), record["errors"], record["error"])
