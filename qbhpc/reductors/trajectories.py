"""Square-root balancing of the Gramians along trajectories, with the truncated Gramians mixed in where that helps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qbhpc.gramians.assessment import Assessment, assess
from qbhpc.gramians.goal import Goal
from qbhpc.gramians.hankel import Hankel
from qbhpc.gramians.trajectories import Training
from qbhpc.gramians.truncated import TruncatedGramians
from qbhpc.lyapunov.part import Part
from qbhpc.reductors.reduction import Reduction, conclude, require_states
from qbhpc.runtime.arrays import Array
from qbhpc.runtime.errors import InputError, NumericalError
from qbhpc.runtime.monitor import progress
from qbhpc.simulation.ranges import covered_by
from qbhpc.solvers.pencil import Pencil

# The weights of the truncated Gramians' factors, relative to those along the trajectories.
_MIXTURES = (0.0, 0.01, 0.1, 1.0)
# The mixed-in Gramians are tuned for this part of the inputs' peak, and are wanted only roughly.
_SCALING, _ACCURACY = 0.1, 1e-2


class TrajectoryFamily:
    """A variant is the weight of the truncated Gramians. See `families.Family`.

    With several inputs that vary, a few runs cover little of what they can do together, and the weights are tried.
    """

    method, learns = "bt-trajectories", True

    def __init__(self, training: Training, truncated: Callable[[], TruncatedGramians]) -> None:
        self._training, self._truncated, experiments = training, truncated, training.experiments
        self._pencil = Pencil(training.system.A, training.system.E)
        self.mixes = np.count_nonzero(np.ptp(covered_by(experiments.schedules, training.system.u0), axis=1)) > 1

    def variants(self, order: int) -> list[float]:
        if self.mixes:
            try:
                self._truncated().converge(Goal(order, None, self._scaling, _ACCURACY))
                # The simulations need the memory.
                self._truncated().cycles.solver.keep()
            except (NumericalError, InputError) as error:
                progress(f"the truncated Gramians are not mixed in: {str(error).splitlines()[0]}")
                self.mixes = False
        return list(_MIXTURES) if self.mixes else [0.0]

    def singular_values(self, variant: float) -> Array:
        return Hankel(self._pencil, *self._parts(variant)).sigma

    def bases(self, order: int, variant: float) -> tuple[Array, Array]:
        hankel = Hankel(self._pencil, *self._parts(variant))
        return hankel.bases(min(order, len(hankel.sigma)))

    def refine(self, order: int, variant: float) -> None:
        """The Gramians are complete."""

    def reduction(self, order: int, variant: float, options: dict[str, Any], details: dict[str, Any]) -> Reduction:
        assessment: Assessment = assess(self._pencil, *self._parts(variant), Goal(order), stiffness=0.0)
        require_states(assessment.order, order, simulated=True)
        errors = assessment.errors
        own = {
            "singular_value_errors": errors,
            "trusted_singular_values": int(np.cumprod(errors <= 2 * assessment.accuracy).sum()),
            "snapshot_ranks": [self._training.Z.width, self._training.X.width],
        }
        options = {"order": order, **self.settings(variant), **options}
        V, W = assessment.hankel.bases(assessment.order)
        return conclude(self._training, V, W, self.method, options, {**details, **own}, assessment.hankel.sigma)

    def settings(self, variant: float) -> dict[str, float]:
        return {"mixture": variant, "scaling": self._scaling if variant else self._size}

    @property
    def _size(self) -> float:
        return _SCALING * self._training.experiments.input_size

    @property
    def _scaling(self) -> float:
        return self._truncated().matching_scaling(self._size, self._training.experiments.t_end)

    def _parts(self, mixture: float) -> tuple[list[Part], list[Part]]:
        Z, X = self._training.parts()
        if not mixture:
            return [Z], [X]
        reach, observe = self._truncated().parts(self._scaling)

        def size(right: list[Part], left: list[Part]) -> float:
            return float(np.linalg.norm(Hankel(self._pencil, right, left).sigma))

        def weighted(parts: list[Part], their_size: float) -> list[Part]:
            factor = mixture * size([Z], [X]) / their_size if their_size else 0.0
            return [replace(part, weight=factor * part.weight) for part in parts]

        # Each factor is measured by what the other side sees of it, so that the states' units do not matter.
        return [Z, *weighted(reach, size(reach, [X]))], [X, *weighted(observe, size([Z], observe))]
