"""PETSc options for the length of a block."""

from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def petsc_options(**values):
    database = PETSc.Options()
    for name, value in values.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in values:
            database.delValue(name)
