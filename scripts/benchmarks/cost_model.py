"""Where the time goes, and a model of it for more ranks than this machine has cores.

Usage: python scripts/benchmarks/cost_model.py, after baseline.py and scaling.py sizes.
The model scales the counters and timers of the largest measured run. Its network is an assumption.
"""

import math
import sys

from harness import header, kept, row

LATENCY, BANDWIDTH = 2e-6, 1e9
SPECTRUM_SOLVES = 12
SHARES = {
    "Factorisations": ("factorisations", "analysis"),
    "Solves": ("solves",),
    "Dense algebra": ("dense", "sparse", "small"),
    "Hessian": ("hessian",),
    "Packing": ("redistribution",),
    "Communication and waiting": ("communication",),
    "Other": ("other",),
}


def shares():
    header("Problem", *SHARES)
    runs = {name: (kept(f"baseline-{name}") or {}).get("2") for name in ("burgers", "rail", "cavity")}
    for name, run in {**runs, "burgers, grid 1000": kept("size-1000")}.items():
        if run is not None:
            seconds = run["report"]["activity_seconds"]
            row(
                name,
                *(
                    f"{sum(seconds.get(key, 0) for key in keys) / sum(seconds.values()):.0%}"
                    for keys in SHARES.values()
                ),
            )


def model(report, ranks):
    """Seconds by cause, with one solver group a rank."""
    counts, n, measured = report["counts"], report["system"]["states"], report["ranks"]
    work = {name: seconds * measured for name, seconds in report["activity_seconds"].items()}
    poles = counts["factorisations"]
    # In a round each pole sweeps its factor once. The groups that share a pole split its columns, at least one each.
    rounds = [round_["columns"] for equation in report["equations"].values() for round_ in equation["history"]]
    sweep = (work["solves"] + work["redistribution"]) / (poles * len(rounds))
    columns = sum(math.ceil(count / 2 / max(1, ranks // poles)) for count in rounds)
    collectives, reduced = counts["collectives"] / measured, counts["reduced_bytes"] / measured
    return {
        # Every group factorises its own pole, after the one factorisation for the spectrum.
        "Ordering and factorising": work["analysis"] + 2 * work["factorisations"] / poles,
        "Solves": (len(rounds) + SPECTRUM_SOLVES) * sweep,
        "Row-parallel work": sum(work.get(name, 0) for name in ("dense", "sparse", "hessian", "other")) / ranks,
        "Rank 0's small problems": work["small"],
        # A solving rank gathers its columns and sends them back, and first gathers A and E. One pole has half of them.
        "Moving columns": 2 * (columns * 8 * n / BANDWIDTH + len(rounds) * ranks * LATENCY) + 100 * n / BANDWIDTH,
        "Reductions": math.log2(ranks) * (collectives * LATENCY + reduced / BANDWIDTH),
    }


if __name__ == "__main__":
    shares()
    largest = kept("size-1000") or sys.exit("Run scaling.py sizes first.")
    print("\nCounted:", ", ".join(f"{name} {amount:.3g}" for name, amount in largest["report"]["counts"].items()))
    bare = sum(largest["report"]["activity_seconds"][name] for name in ("factorisations", "solves"))
    print(f"The process takes {largest['seconds'] / bare:.1f} times the {bare:.0f} s of its factorisations and solves.")
    header("Ranks", *model(largest["report"], 64), "Total")
    for count in (64, 256, 1024):
        parts = model(largest["report"], count).values()
        row(count, *(f"{seconds:.1f} s" for seconds in (*parts, sum(parts))))
