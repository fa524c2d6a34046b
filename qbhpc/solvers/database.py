"""The PETSc options of the solvers for shifted systems and time steps."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

PREFIX = "adi_"


@contextmanager
def temporary_options(values: dict[str, Any], override: bool = False) -> Iterator[None]:
    """Set options for the block. Unless overridden, the user's own win."""
    database = PETSc.Options(PREFIX)
    before = {name: database.getString(name) if database.hasName(name) else None for name in values}
    changed = [name for name in values if override or before[name] is None]
    for name in changed:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in changed:
            database.delValue(name)
            if before[name] is not None:
                database.setValue(name, before[name])


def user_has_chosen() -> bool:
    """Whether any PETSc option is set for these solvers."""
    return bool(PETSc.Options(PREFIX).getAll())
