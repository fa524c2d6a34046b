"""Following the size of the state, in whatever units: to scale the tolerances and to tell a blow-up."""

import math

from qbhpc.runtime.arrays import EPS, Array
from qbhpc.runtime.errors import NumericalError

_OVERFLOW = 1e100
# At rest away from 0, the right-hand side is a sum that cancels. No change below this part of the offset is resolved.
OFFSET_ROUND_OFF = 1e3 * EPS


class Growth:
    """Keeps the times at which the state's `peak` has grown by another factor of ten."""

    def __init__(self) -> None:
        self.peak = 0.0
        self._level, self._times = 0.0, [0.0]

    def explodes(self, t: float, size: float) -> bool:
        """Take the state's size after a step. At a pole each decade is quicker than the last, until it takes no time.

        After a jump of the input the decades are as quick, but each is slower than the last.
        """
        if not size < _OVERFLOW:
            return True
        self.peak = max(self.peak, size)
        if size <= 10 * self._level:
            return False
        self._level = size
        self._times.append(t)
        if len(self._times) < 6:
            return False
        a, b, c, d = self._times[-4:]
        return 0 < d - c < 1e-8 * t and 2 * (d - c) < c - b and 2 * (c - b) < b - a

    def stalled(self, t: float, model: str) -> float:
        """The time of the blow-up, if that is why the steps have shrunk to nothing. Raises otherwise."""
        if len(self._times) > 2 and 0 <= t - self._times[-2] < 1e-5 * t:
            return t
        raise NumericalError(
            f"the simulation of the {model} model cannot pass t = {t:.6g}: its steps shrink to nothing, though the "
            "state stays bounded. Check that the input is finite there and that E is regular, or loosen --rtol."
        )


def finer_floor(floor: float, peak: float, seen: Array) -> float | None:
    """A floor for a second run, if the outputs came from states too far below this one to be resolved.

    `seen` is, for each output, the mean peak of the states that it is made of.
    """
    wanted = max(float(seen[seen > 0].min(initial=math.inf)), 1e-12 * peak)
    return wanted / 3 if wanted < floor / 10 else None
