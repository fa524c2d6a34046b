"""No singular value is further from a dense oracle than the report says, on random systems of every kind.

QBHPC_SWEEP sets the number of systems.
"""

import os

import numpy as np
import pytest
from support import sweep

import qbhpc

# The oracle's own round-off, at singular values down to 1e-7 of the first.
ORACLE = 1e-9
ONE_OF_EACH = (0, 7, 14, 15, 46, 47)
# Their errors were once underestimated: above the fastest mode, and in lightly damped ones.
HARD = (112, 119, 150, 174, 191, 332, 604)
COUNT = int(os.environ.get("QBHPC_SWEEP", 24))
OTHERS = sorted({*range(COUNT), *HARD} - set(ONE_OF_EACH))


@pytest.mark.parametrize("seed", [*ONE_OF_EACH, *(pytest.param(seed, marks=pytest.mark.serial) for seed in OTHERS)])
def test_the_report_covers_the_true_errors(seed):
    check(sweep.sample(seed), seed)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(COUNT // 3))
def test_it_does_so_with_a_constraint_too(seed):
    check(sweep.constrained_sample(seed), seed)


def check(sample, seed):
    rng = np.random.default_rng([seed, 1])
    exact = sweep.singular_values(sample)
    order = int(min(rng.integers(3, 25), np.count_nonzero(exact > 1e-7 * exact[0])))
    accuracy = 10.0 ** -rng.choice([2, 4, 4, 6])
    with sample.distributed() as system:
        result = qbhpc.balanced_truncation(system, order, accuracy=accuracy)
    errors = np.array(result.report["singular_value_errors"])
    assert (np.abs(result.singular_values[:order] / exact[:order] - 1) <= errors + ORACLE).all()
    assert errors.max() <= 2 * accuracy
