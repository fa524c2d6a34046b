"""Every method on the four built-in models: errors, stability and time, as one Markdown table.

    .venv/bin/python scripts/benchmarks/methods.py [MODEL ...]

With --large, each method's time and memory on Burgers 2-D, grid 300, on two ranks instead:

    .venv/bin/python scripts/benchmarks/methods.py --large [METHOD ...]
"""

import argparse
import json
import logging
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from qbhpc.runtime.threads import start_with_one_thread

start_with_one_thread()

import qbhpc  # noqa: E402
from qbhpc.models.catalogue import MODELS  # noqa: E402

# The order, and a scaling at which the full Gramians exist.
CASES = {
    "chafee-infante": (20, 1e-3),
    "fitzhugh-nagumo": (20, 1e-2),
    "rc-ladder": (10, 1e-3),
    "burgers": (20, 0.03),
}
LARGE = {
    "bt": [],
    "bt-full": ["--scaling", "0.03"],
    "moments-1": [],
    "moments-2": [],
    "tqb-irka": ["--scaling", "0.03"],
}
LARGE_ORDER = 10


def runs(order, small):
    """The method, the order and the scaling of each row."""
    yield from (("bt", order, 1.0), ("bt", order, small), ("bt-full", order, 1.0), ("bt-full", order, small))
    yield from (("moments-1", order, None), ("moments-2", order, None))
    yield from (("tqb-irka", 10, 1.0), ("tqb-irka", 10, small))


def reduce(system, method, order, scaling):
    if scaling is None:
        return qbhpc.moment_matching(system, order, two_sided=method == "moments-2")
    call = {"bt": qbhpc.balanced_truncation, "bt-full": partial(qbhpc.balanced_truncation, gramians="full")}
    return call.get(method, qbhpc.tqb_irka)(system, order, scaling=scaling)


def output_error(rom, u, full):
    try:
        reduced = qbhpc.simulate_rom(rom, u, full.t[-1], samples=len(full.t))
    except qbhpc.NumericalError:
        return "cannot be integrated"
    return f"{qbhpc.compare(full=full, reduced=reduced).error:.1e}" if reduced.blow_up is None else "blows up"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def compare_methods(names):
    header("Model", "Method", "Order", "γ", "Output error", "Second input", "H2 error", "Stable", "Seconds")
    for name in names:
        model = MODELS[name]
        with qbhpc.builtin_model(name) as system:
            responses = [qbhpc.simulate_system(system, u, model.t_end, samples=201) for u in model.signals]
            for method, order, scaling in runs(*CASES[name]):
                start, gamma = time.perf_counter(), "" if scaling is None else f"{scaling:g}"
                try:
                    result = reduce(system, method, order, scaling)
                except qbhpc.NumericalError as error:
                    known = [words for words in ("diverges", "did not converge") if words in str(error)]
                    cause = known[0] if known else str(error).split(".")[0]
                    row(name, method, order, gamma, cause, "", "", "", f"{time.perf_counter() - start:.1f}")
                    continue
                seconds, rom = time.perf_counter() - start, result.rom
                errors = [output_error(rom, u, full) for u, full in zip(model.signals, responses, strict=True)]
                stable = "yes" if result.report["stable"] else f"no ({result.report['spectral_abscissa']:.0e})"
                h2 = f"{qbhpc.h2_error(system, rom):.1e}"
                row(name, method, rom.order, gamma, *[*errors, ""][:2], h2, stable, f"{seconds:.1f}")


def run_large(methods):
    header("Method", "Options", "Iterations", "Stable", "Seconds", "Memory, MB")
    launcher = [Path(__file__).resolve().parents[1] / "run", "-n", "2", "reduce", "--quiet", "--report", "r.json"]
    for method in methods:
        options = ["--order", str(LARGE_ORDER), *LARGE[method]]
        with tempfile.TemporaryDirectory() as folder:
            command = [*launcher, "--model", "burgers", "--grid", "300", "--method", method, *options]
            subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
            report = json.loads(Path(folder, "r.json").read_text())
        iterations, memory = report.get("irka", report).get("iterations", ""), sum(report["peak_memory_by_rank"])
        figures = iterations, "yes" if report["stable"] else "no", f"{report['seconds']:.0f}", f"{memory / 1e6:,.0f}"
        row(method, f"`{' '.join(options)}`", *figures)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="models, or with --large methods (default: all)")
    parser.add_argument("--large", action="store_true")
    options = parser.parse_args()
    choices = LARGE if options.large else CASES
    if not set(options.names) <= set(choices):
        parser.error(f"choose from {', '.join(choices)}")
    # The table says what the warnings would.
    logging.getLogger("qbhpc").setLevel(logging.ERROR)
    (run_large if options.large else compare_methods)(options.names or list(choices))


if __name__ == "__main__":
    main()
