"""Output errors on Chafee-Infante, against the unlifted equation and independent implementations' figures."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from support import dense as oracle

import qbhpc

INPUTS = (lambda t: np.array([5 * t * np.exp(-t)]), lambda t: np.array([30 * (np.sin(np.pi * t) + 1)]))


def unlifted_response(u, k=500):
    d = (k + 1.0) ** 2
    D = sp.diags([d, np.append(np.full(k - 1, 1 - 2 * d), 1 - d), d], [-1, 0, 1], (k, k), format="csr")
    b = d * (np.arange(k) == 0)
    return oracle.response(
        lambda t, v: D @ v - v**3 + b * u(t), lambda v: v[-1], k, 4, jac=lambda _, v: D - sp.diags(3 * v**2)
    )


@pytest.fixture(scope="module")
def exact():
    return [unlifted_response(u) for u in INPUTS] if MPI.COMM_WORLD.rank == 0 else None


@pytest.mark.parametrize(
    ("method", "order", "options", "expected"),
    [
        (qbhpc.moment_matching, 20, {"two_sided": False}, (1.8e-4, 7.5e-2)),
        (qbhpc.moment_matching, 20, {}, (7.5e-5, 2.4e-4)),
        (qbhpc.tqb_irka, 10, {}, (6.5e-4, 6.4e-3)),
        (qbhpc.tqb_irka, 10, {"scaling": 0.01}, (8.3e-5, 2.4e-3)),
    ],
    ids=["moments-1", "moments-2", "tqb-irka", "tqb-irka-scaled"],
)
@pytest.mark.serial
def test_the_errors_are_within_a_factor_of_three_of_the_reference(comm, exact, method, order, options, expected):
    with qbhpc.builtin_model("chafee-infante") as system:
        rom = method(system, order, **options).rom
    assert rom.order == order
    if comm.rank == 0:
        for u, y, reference in zip(INPUTS, exact, expected, strict=True):
            error = oracle.relative_error(qbhpc.simulate_rom(rom, u, 4, samples=201, rtol=1e-6).y[:, 0], y)
            print(f"error {error:.2e}, reference {reference:.1e}")
            assert reference / 3 < error < 3 * reference
