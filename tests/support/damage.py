"""A small system for the tests that damage its files."""

import os

import scipy.sparse as sp

import qbhpc
from support import dense as oracle
from support import formats as f

DENSE = oracle.random_system(9, n=3, inputs=2, outputs=1)
SPARSE = {name: sp.csc_matrix(M) if name in "AH" else M for name, M in f.variables_of(DENSE).items()}
STRUCT = {"s": {**{name: SPARSE[name] for name in "ABCDEH"}, "N": f.cell([SPARSE["A"], DENSE.E]), "note": "text"}}
ROUNDS = int(os.environ.get("QBHPC_FUZZ_ROUNDS", "100"))


def export(path, _=None):
    with DENSE.distributed() as system:
        qbhpc.save_system(system, path, format="hdf5")
