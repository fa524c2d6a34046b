"""Runs `reduce` with a fault on one rank: python faulty.py FAULT RANK WHEN ARGUMENTS...

FAULT is "raise" or a signal's name. It strikes when the rank enters
the phase WHEN; for a number, at that pause of the iterations; and for "solve", within a solver group.
"""

import itertools
import os
import signal
import sys

from qbhpc.cli import reduce as steps
from qbhpc.reduce import main

fault, victim, when, *arguments = sys.argv[1:]
run = steps.run


def strike(now):
    from mpi4py import MPI

    if now == when and victim in ("all", str(MPI.COMM_WORLD.rank)):
        if fault == "raise":
            raise ZeroDivisionError("injected fault")
        os.kill(os.getpid(), signal.Signals[fault])


def run_with_fault(options):
    from qbhpc.checkpoints import session
    from qbhpc.runtime import monitor
    from qbhpc.solvers.group import SolverGroup

    pauses, pause, announce = itertools.count(1), session._Session.pause, monitor._announce
    session._Session.pause = lambda self, due: (strike(str(next(pauses))), pause(self, due))
    monitor._announce = lambda name: (announce(name), strike(name))
    solve = SolverGroup.solve
    SolverGroup.solve = lambda *arguments: (strike("solve"), solve(*arguments))[1]
    run(options)


steps.run = run_with_fault
sys.exit(main(arguments))
