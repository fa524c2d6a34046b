"""Blow-ups and the speed-up, as Markdown. Runs on any number of ranks."""

import argparse
import logging

from qbhpc.runtime.threads import start_with_one_thread

start_with_one_thread()

from mpi4py import MPI  # noqa: E402

import qbhpc  # noqa: E402
from qbhpc.models.catalogue import MODELS  # noqa: E402


def row(*cells):
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, cells)) + " |" if cells else "", flush=True)


def header(*cells):
    row()
    row(*cells)
    row(*["---"] * len(cells))


def outcome(full, rom, u):
    run = qbhpc.simulate_rom(rom, u, full.t[-1])
    error = qbhpc.compare(full=full, reduced=run).error
    return f"{error:.1e}" if run.blow_up is None else f"blows up at t = {run.blow_up:.2f}"


def blow_up():
    header("Order", "Burgers, grid 60, u = 1 + sin 2πt")
    with qbhpc.builtin_model("burgers") as system:
        full = qbhpc.simulate_system(system, "1+sin(2*pi*t)", 4)
        for order in (10, 20, 30, 40):
            row(order, outcome(full, qbhpc.balanced_truncation(system, order).rom, "1+sin(2*pi*t)"))


def speed():
    header("Ranks", "Burgers, grid 300", "Order 20", "Speed-up", "Error")
    (u,), t_end = MODELS["burgers"].signals, MODELS["burgers"].t_end
    with qbhpc.builtin_model("burgers", grid=300) as system:
        rom = qbhpc.balanced_truncation(system, 20).rom
        both = qbhpc.compare(full=qbhpc.simulate_system(system, u, t_end), reduced=qbhpc.simulate_rom(rom, u, t_end))
    costs = (f"{run.seconds:.3g} s, {run.steps} steps" for run in (both.full, both.reduced))
    row(MPI.COMM_WORLD.size, *costs, f"{both.speed_up:.0f}", f"{both.error:.1e}")


if __name__ == "__main__":
    tables = {"blow-up": blow_up, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=list(tables), help="default: all")
    chosen = parser.parse_args().table
    logging.getLogger("qbhpc").setLevel(logging.ERROR)
    for name in tables if chosen is None else [chosen]:
        tables[name]()
