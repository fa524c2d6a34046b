"""A family of reduced models: one for each order and variant of a method, of which simulation can choose one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Protocol

from qbhpc.gramians.solving import truncated_solver
from qbhpc.gramians.truncated import TruncatedGramians
from qbhpc.reductors.reduction import Reduction
from qbhpc.runtime.arrays import Array
from qbhpc.solvers.options import SolverOptions
from qbhpc.systems.full import FullSystem


class Family(Protocol):
    """`learns` says that its models are built from the training inputs. All methods are collective."""

    method: str
    learns: bool

    def variants(self, order: int) -> Sequence[float]:
        """Do the work that models up to this order need, and return the values of the method's parameter."""

    def bases(self, order: int, variant: float) -> tuple[Array, Array]:
        """V and W with this many columns, or as many as there are. Their leading columns serve the lower orders."""

    def refine(self, order: int, variant: float) -> None:
        """Make this one model as accurate as the method promises."""

    def reduction(self, order: int, variant: float, options: dict[str, Any], details: dict[str, Any]) -> Reduction: ...

    def settings(self, variant: float) -> dict[str, float]:
        """The variant's entries in a report's options."""


@contextmanager
def truncated_on_demand(
    system: FullSystem, shift: float | None, options: SolverOptions | None, accuracy: float, max_steps: int
) -> Iterator[Callable[[], TruncatedGramians]]:
    """One set of truncated Gramians for all families, set up by the first that asks. Collective."""
    with ExitStack() as stack:

        @cache
        def gramians() -> TruncatedGramians:
            return stack.enter_context(truncated_solver(system, shift, options, accuracy, max_steps))

        yield gramians
