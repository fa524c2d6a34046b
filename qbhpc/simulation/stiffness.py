"""Telling when a kept Jacobian is far stiffer than the system has become, as after a switch has opened.

Newton's updates with it are then tiny, however wrong the state is, and look like convergence.
"""

import numpy as np

from qbhpc.runtime.arrays import Array

# Updates that are too short by this factor leave an error of a few tolerances. A lower one would renew the Jacobian
# whenever an entry passes through zero.
SOFTENING = 100.0


def has_softened(kept: Array, present: Array, inertia: Array | float) -> bool:
    """Whether an entry has collapsed that outweighed its `inertia`, which is the row's mass over the step."""
    return bool((np.abs(kept) > SOFTENING * (np.abs(present) + inertia)).any())
