"""Energy bounds against dense Gramians and closed forms."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from support import dense as oracle

import qbhpc


@pytest.mark.parametrize("n", [2, 7])
def test_the_bounds_are_the_quadratic_forms_of_the_dense_gramians(n):
    dense, x = oracle.random_system(n, n), np.random.default_rng(0).standard_normal((3, n))
    with dense.distributed() as system:
        bounds = qbhpc.energy_bounds(system, qbhpc.truncated_gramians(system, accuracy=1e-10), x[:, system.rows])
    P, Q = oracle.truncated_gramians(dense)
    assert_allclose(bounds.controllability, np.diag(x @ la.solve(P, x.T)) / 2, rtol=1e-7)
    assert_allclose(bounds.observability, np.diag(x @ dense.E.T @ Q @ dense.E @ x.T) / 2, rtol=1e-7)
    assert_allclose(bounds.outside, 0, atol=1e-12)


def test_a_linear_system_with_a_mass_matrix_releases_exactly_the_bound():
    dense, x = oracle.random_system(1, 4), np.ones(4)
    with qbhpc.QBSystem(A=dense.A, B=dense.B, C=dense.C, E=dense.E) as system:
        bounds = qbhpc.energy_bounds(system, qbhpc.truncated_gramians(system, accuracy=1e-10), x[system.rows])
    poles, vectors = la.eig(dense.A, dense.E)
    modes = dense.C @ vectors * la.solve(vectors, x)
    released = (modes.conj().T @ modes / -(poles.conj()[:, None] + poles)).sum().real / 2
    assert bounds.observability == pytest.approx(released, rel=1e-7)


def test_the_unreachable_part_of_a_state_is_reported():
    with qbhpc.QBSystem(A=-np.diag([1.0, 2, 3]), B=[1, 0, 0], C=[1, 1, 1]) as system:
        gramians = qbhpc.truncated_gramians(system, order=1, accuracy=1e-10)
        bounds = qbhpc.energy_bounds(system, gramians, np.array([3.0, 0, 4])[system.rows])
        with pytest.raises(qbhpc.InputError, match="shape"):
            qbhpc.energy_bounds(system, gramians, np.ones(4))
    assert (bounds.controllability, bounds.outside) == pytest.approx((9.0, 0.8))


def test_the_papers_scalar_energies_are_bounded_near_the_origin():
    x = np.linspace(-0.2, 0.2, 8)
    with qbhpc.QBSystem(A=[[-2]], H=[[1]], B=[2], C=[2]) as system:
        gramians = qbhpc.truncated_gramians(system, order=1, accuracy=1e-10)
        bounds = qbhpc.energy_bounds(system, gramians, x[:, None][:, system.rows])
    assert_allclose([bounds.controllability, bounds.observability], [x**2 / 2.5, 0.625 * x**2], rtol=1e-8)
    assert (bounds.controllability < (2 * x**2 - 2 / 3 * x**3) / 4).all()
    assert (bounds.observability > -2 * (x + 2 * np.log(1 - x / 2))).all()


@pytest.mark.serial
def test_a_small_input_spends_more_energy_than_the_bound_for_the_state_it_reaches():
    with qbhpc.builtin_model("burgers", grid=15) as system:
        x = qbhpc.simulate_system(system, 0.002, 4.0, states=True).x[-1]
        bounds = qbhpc.energy_bounds(system, qbhpc.truncated_gramians(system), x)
    spent = 0.002**2 * 4.0 / 2
    assert 0.1 * spent < bounds.controllability < spent
    assert bounds.outside < 1e-6
