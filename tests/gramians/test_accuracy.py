"""The error estimates hold, also where a small residual would mislead."""

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from support import dense as oracle
from support.reference import COMPUTED

import qbhpc


def heat(n=40, seed=0):
    """A stiff system whose singular values decay fast, with dense nonlinear terms."""
    dense = oracle.random_system(seed, n, inputs=1, outputs=1, nonlinearity=0.1, mass=False)
    dense.A = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * n**2
    return dense


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4, 1e-7])
def test_the_reported_errors_cover_the_true_ones_and_meet_the_accuracy(accuracy):
    dense = heat()
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense))[:8]
    with dense.distributed() as system:
        result = qbhpc.balanced_truncation(system, 8, accuracy=accuracy)
    errors = np.array(result.report["singular_value_errors"])
    assert (np.abs(result.singular_values[:8] / exact - 1) <= errors + 1e-9).all()
    assert errors.max() <= accuracy
    assert result.report["trusted_singular_values"] == 8


def test_the_units_of_the_states_do_not_matter():
    dense, d = oracle.random_system(1, 10), np.logspace(-4, 4, 10)
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense))
    scaled = {name: getattr(dense, name) * d / d[:, None] for name in "AEN"}
    H = dense.H * np.kron(d, d) / d[:, None]
    with qbhpc.QBSystem(**scaled, H=H, B=dense.B / d[:, None], C=dense.C * d) as system:
        assert_allclose(qbhpc.balanced_truncation(system, 6).singular_values[:6], exact[:6], rtol=1e-4)


def test_a_barely_reachable_state_that_is_strongly_observed_is_found():
    """In a rotated basis, so that no row shows it."""
    A, B, C = -np.diag([1.0, 2, 3, 4]), np.c_[[1, 1e-7, 1, 1]], np.array([[1, 1e7, 1, 1]])
    T = la.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    with qbhpc.QBSystem(A=T @ A @ T.T, B=T @ B, C=C @ T.T) as system:
        result = qbhpc.balanced_truncation(system, 2)
    exact = la.eigvalsh(1 / np.add.outer(np.arange(1, 5), np.arange(1, 5)))[::-1]
    assert_allclose(result.singular_values[:2], exact[:2], rtol=1e-4)


@pytest.mark.parametrize("excitation", [1e-3, 1e-5])
def test_a_weakly_excited_lightly_damped_mode_is_not_left_in_the_residual(excitation):
    n = 30
    A = la.block_diag([[-1e-7, 7], [-7, -1e-7]], -np.diag(np.geomspace(0.1, 1e3, n - 2)))
    B, C = np.c_[[excitation, 0, *np.ones(n - 2)]], np.ones((1, n))
    dense = oracle.Dense(A, B, C, np.eye(n), np.zeros((n, n * n)), np.zeros((1, n, n)), np.zeros((1, 1)))
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense))
    T = la.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    with qbhpc.QBSystem(A=T @ A @ T.T, B=T @ B, C=C @ T.T) as system:
        assert_allclose(qbhpc.balanced_truncation(system, 4).singular_values[:4], exact[:4], rtol=1e-4)


def test_an_order_beyond_round_off_is_cut_and_flagged():
    dense = heat()
    with qbhpc.QBSystem(A=dense.A, B=dense.B, C=dense.C) as system:
        result = qbhpc.balanced_truncation(system, 38)
    assert result.report["trusted_singular_values"] < result.rom.order < 38
    assert any("round-off limits" in warning for warning in result.report["warnings"])


@pytest.mark.serial
def test_a_high_order_tightens_the_tolerances_by_itself():
    with qbhpc.builtin_model("chafee-infante") as system:
        result = qbhpc.balanced_truncation(system, 30, accuracy=1e-6)
    assert_allclose(result.singular_values[:30], COMPUTED["chafee-infante grid 500"], rtol=1e-6)
