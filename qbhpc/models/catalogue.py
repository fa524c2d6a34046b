"""The built-in models by name, with their default sizes and their own test inputs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from qbhpc.runtime.checks import check_choice, check_count
from qbhpc.runtime.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

    from qbhpc.systems.qbsystem import QBSystem


@dataclass(frozen=True)
class Model:
    """`signals` holds the test inputs, each with one expression in t for each input of the system."""

    grid: int
    signals: tuple[tuple[str, ...], ...]
    t_end: float
    fields: int
    dim: int | None = None


MODELS = {
    "chafee-infante": Model(500, (("5*t*exp(-t)",), ("30*(sin(pi*t)+1)",)), 4.0, fields=2),
    "fitzhugh-nagumo": Model(500, (("5e4*t**3*exp(-15*t)", "1"),), 10.0, fields=3),
    "rc-ladder": Model(500, (("5*(sin(2*pi*t/10)+1)",), ("10*t**2*exp(-t/5)",)), 10.0, fields=2),
    "burgers": Model(60, (("0.3*(1+sin(2*pi*t))",),), 4.0, fields=1, dim=2),
    "radiation": Model(500, (("0.2*t**2*exp(-0.7*t)",), ("0.12*(1+sin(t*t/3))",)), 10.0, fields=1),
}
# Lifting adds one field to each of the paper's models.
MODELS |= {
    f"{name}-unlifted": replace(MODELS[name], fields=MODELS[name].fields - 1)
    for name in ("chafee-infante", "fitzhugh-nagumo", "rc-ladder")
}
_MOST_STATES = 2**31 - 1


def builtin_model(
    name: str,
    *,
    grid: int | None = None,
    dim: int | None = None,
    terms: Sequence[Any] = (),
    x0: Any = None,
    comm: "MPI.Comm | None" = None,
) -> "QBSystem":
    """One of "chafee-infante", "fitzhugh-nagumo", "rc-ladder", "burgers" and "radiation". Collective.

    The first three are lifted to quadratic form. With "-unlifted" after the name they have terms instead.
    `grid` is the number of points on an axis. Only Burgers has a `dim`: 1, 2 or 3.
    `terms` are added to the model, and `x0` replaces its initial state, both as for `QBSystem`.
    """
    from mpi4py import MPI

    from qbhpc.systems.parts import extended
    from qbhpc.systems.qbsystem import wrap

    check_choice("the model", name, MODELS)
    model = MODELS[name]
    grid = model.grid if grid is None else grid
    check_count("the grid", grid)
    if grid < 2:
        raise InputError("the grid must have at least 2 points.")
    if dim is not None and dim not in ((1,) if model.dim is None else (1, 2, 3)):
        raise InputError(f"{name} has no dimension {dim}. Only burgers has a choice: 1, 2 or 3.")
    extra = [] if model.dim is None else [int(dim or model.dim)]
    if model.fields * int(grid) ** max(extra, default=1) > _MOST_STATES:
        raise InputError(f"grid {grid} makes more than {_MOST_STATES} states, which is the limit.")
    function = name.replace("-", "_")
    build = getattr(import_module(f"qbhpc.models.{function.removesuffix('_unlifted')}"), function)
    return wrap(extended(build(int(grid), MPI.COMM_WORLD if comm is None else comm, *extra), terms, x0))
