"""The error estimates hold, also where a small residual would mislead."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from support import dense as oracle
from support.options import petsc_options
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


def linear_values(A, B, C):
    P, Q = la.solve_continuous_lyapunov(A, -B @ B.T), la.solve_continuous_lyapunov(A.T, -C.T @ C)
    return oracle.singular_values(SimpleNamespace(E=np.eye(len(A))), P, Q)


def laplacian(n):
    return (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * (n + 1) ** 2


def plate(k=16):
    """Heated along one edge and measured along the other, so the output sees little of what the solves see."""
    line, edges = laplacian(k), np.eye(k)[[0, -1]]
    return (
        np.kron(line, np.eye(k)) + np.kron(np.eye(k), line),
        np.c_[np.repeat(edges[0], k)],
        np.repeat(edges[1:], k, 1),
    )


def test_krylov_solves_are_as_exact_as_the_small_singular_values_need():
    A, B, C = plate()
    with qbhpc.QBSystem(A=A, B=B, C=C) as system:
        exact = qbhpc.balanced_truncation(system, 8, accuracy=1e-7).singular_values
        result = qbhpc.balanced_truncation(system, 8, solver=qbhpc.SolverOptions(kind="iterative"))
    assert_allclose(exact[:5], linear_values(A, B, C)[:5], rtol=1e-4)
    assert_allclose(result.singular_values[:8], exact[:8], rtol=1e-4)


def test_a_rough_tolerance_of_the_users_own_is_flagged_and_no_solve_at_all_is_refused():
    A, B, C = plate()
    with qbhpc.QBSystem(A=A, B=B, C=C) as system:
        with petsc_options(adi_ksp_rtol=3e-2, adi_pc_type="jacobi"):
            assert "inexact solves" in qbhpc.balanced_truncation(system, 4).report["warnings"][0]
        with (
            petsc_options(adi_ksp_type="preonly", adi_pc_type="jacobi"),
            pytest.raises(qbhpc.InputError, match="preonly"),
        ):
            qbhpc.balanced_truncation(system, 4)


def hidden_pair(real_part, weight):
    A = la.block_diag(-np.diag(np.geomspace(1, 1e3, 30)), [[real_part, 30], [-30, real_part]])
    return A, np.c_[[*np.ones(30), weight, weight]], la.qr(np.random.default_rng(0).standard_normal((32, 32)))[0]


@pytest.mark.parametrize(("damping", "weight"), [(1e-5, 1e-3), (1e-7, 1e-4)])
def test_a_symmetric_pencil_with_an_indefinite_mass_matrix_keeps_its_oscillations(damping, weight):
    A, b, U = hidden_pair(-damping, weight)
    J = np.diag([*np.ones(31), -1])
    K, E = ((M + M.T) / 2 for M in (U @ J @ A @ U.T, U @ J @ U.T))
    with qbhpc.QBSystem(A=K, E=E, B=U @ J @ b, C=b.T @ U.T) as system:
        assert_allclose(
            qbhpc.balanced_truncation(system, 4).singular_values[:4], linear_values(A, b, b.T)[:4], rtol=1e-4
        )


def test_a_weakly_excited_unstable_mode_is_named():
    A, b, U = hidden_pair(0.5, 1e-4)
    with (
        qbhpc.QBSystem(A=U @ A @ U.T, B=U @ b, C=b.T @ U.T) as system,
        pytest.raises(qbhpc.NumericalError, match="30i"),
    ):
        qbhpc.balanced_truncation(system, 4)


def test_states_in_units_far_below_the_others_are_right_or_flagged():
    A, (B, C) = la.block_diag(laplacian(30), 0.37 * laplacian(30)), np.random.default_rng(0).standard_normal((2, 60, 1))
    units = np.c_[np.repeat([1, 1e-14], 30)]
    with qbhpc.QBSystem(A=A, B=B * units, C=(C / units).T) as system:
        result = qbhpc.balanced_truncation(system, 6)
    errors = np.abs(result.singular_values[:6] / linear_values(A, B, C.T)[:6] - 1)
    assert (errors <= np.array(result.report["singular_value_errors"]) + 1e-7).all()


def test_a_penalty_boundary_condition_is_no_zero_eigenvalue():
    A, ones = laplacian(30), np.ones((30, 1))
    A[0, 0] = -1e30
    with qbhpc.QBSystem(A=A, B=ones, C=ones.T) as system:
        result = qbhpc.balanced_truncation(system, 3)
    assert_allclose(result.singular_values[:3], linear_values(A[1:, 1:], ones[1:], ones[1:].T)[:3], rtol=1e-4)
    assert not result.report["warnings"]
