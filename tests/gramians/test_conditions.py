"""The convergence conditions against closed forms and dense norms."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import dense as oracle

import qbhpc


def conditions(scaling=1.0, **matrices):
    ones = np.ones(np.shape(matrices["A"])[0])
    with qbhpc.QBSystem(**{"B": ones, "C": ones, **matrices}) as system:
        return qbhpc.convergence_conditions(system, scaling=scaling)


def test_the_bounds_are_attained_in_the_scalar_example():
    found = conditions(A=[[-2.0]], H=[[1.0]])
    assert found.hold and "hold at scaling 1" in str(found)
    assert [found.alpha, found.beta, found.P_bound, found.Q_bound] == pytest.approx([2, 1, *[2 - 3**0.5] * 2])
    assert found.largest_scaling == pytest.approx(2, rel=1e-3)


def test_failing_them_is_said_not_to_prove_divergence():
    found = conditions(A=[[-1.0]], H=[[2.0]])
    assert not found.hold and found.P_bound is None and "does not prove" in str(found)
    assert found.largest_scaling == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("mass", [False, True])
def test_the_estimates_are_the_dense_norms_and_the_logarithmic_norm(mass):
    dense = oracle.random_system(1, n=40, mass=mass)
    with dense.distributed() as system:
        found = qbhpc.convergence_conditions(system, shift=0.2)
    matrices = {
        "B": dense.B,
        "C": dense.C,
        "H": dense.tensor.reshape(40, -1),
        "H2": dense.tensor.transpose(2, 1, 0).reshape(40, -1),
        "E_inverse": la.inv(dense.E),
    }
    exact = {name: la.norm(matrix, 2) for name, matrix in matrices.items()}
    exact["N"] = la.norm([la.norm(N, 2) for N in dense.N])
    assert found.norms == pytest.approx(exact, rel=2e-4)
    assert all(found.norms[name] >= value * (1 - 1e-12) for name, value in exact.items())
    A = la.solve(dense.E, dense.A)
    assert (found.alpha, found.beta) == pytest.approx((0.2 - la.eigvalsh(A + A.T)[-1] / 2, 1), rel=1e-5)


def test_a_definite_mass_matrix_gives_a_bound_where_the_plain_norm_grows():
    A, E = np.array([[-1.0, 10], [-10, -1]]), np.diag([1.0, 9])
    found = conditions(A=A, E=E)
    assert (found.alpha, found.beta) == pytest.approx((1 / 9, 3), rel=1e-3)
    for t in np.linspace(0, 5, 30):
        assert la.norm(la.expm(la.solve(E, A) * t), 2) <= found.beta * np.exp(-found.alpha * t)


def test_the_decay_of_a_stiff_diffusion_is_its_slowest_eigenvalue():
    found = conditions(A=sp.diags([1.0, -2, 1], [-1, 0, 1], (300, 300)) * 301**2)
    assert found.alpha == pytest.approx(4 * 301**2 * np.sin(np.pi / 602) ** 2, rel=1e-5)


@pytest.mark.parametrize(
    "A",
    [
        [[-1.0, 4], [0, -1]],
        [[0.0, 1], [-1, -1]],
        # The symmetric part's one positive eigenvalue is neither its smallest nor its largest.
        la.block_diag([[-1, 60], [0, -1]], -np.diag(np.geomspace(0.01, 1e4, 50))),
    ],
)
def test_beta_cannot_be_bounded_for_a_stable_matrix_that_is_not_dissipative(A):
    found = conditions(A=A)
    assert found.beta is None and not found.hold
    assert "cannot be bounded" in str(found) and "does not prove" in str(found)


def test_a_singular_mass_matrix_is_refused():
    with pytest.raises(qbhpc.InputError, match="E is singular"):
        conditions(A=-np.eye(2), E=np.diag([1.0, 0]))
