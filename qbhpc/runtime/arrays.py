"""Type aliases and constants for NumPy arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# A rank's rows of a sparse matrix, as SciPy CSR with global columns. SciPy ships no types.
SparseRows: TypeAlias = Any
EPS = float(np.finfo(float).eps)
