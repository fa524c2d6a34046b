"""The full Gramians against closed forms, their own equations and dense solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import dense as oracle

import qbhpc


def scalar(a, h=0.0, b=1.0, c=1.0, n=0.0):
    return qbhpc.QBSystem(A=[[a]], H=[[h]], N=[[[n]]], B=[[b]], C=[[c]])


def whole(gramians):
    return [factor @ factor.T for factor in map(oracle.whole, (gramians.Z, gramians.X))]


def fixed_point(dense, shift=0.0, scaling=1.0, steps=60):
    A, E = dense.A - shift * dense.E, dense.E
    P = Q = np.zeros_like(A)
    for _ in range(steps):
        reach, observe = oracle.nonlinear_terms(dense, P, Q)
        P = oracle.lyapunov(A, E, dense.B @ dense.B.T + scaling**2 * reach)
        Q = oracle.lyapunov(A.T, E.T, dense.C.T @ dense.C + scaling**2 * observe)
    return P, Q


@pytest.mark.mpi
def test_the_scalar_example_has_both_gramians_two_minus_root_three():
    with scalar(-2, h=1) as system:
        assert_allclose(whole(qbhpc.full_gramians(system, accuracy=1e-12)), 2 - 3**0.5, rtol=1e-12)


@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 8), mass=st.booleans(), shift=st.sampled_from([0.0, 0.7]))
def test_they_solve_their_equations_dominate_the_truncated_ones_and_obey_the_bounds(seed, n, mass, shift):
    dense = oracle.random_system(seed, n, mass=mass)
    with dense.distributed() as system:
        scaling = 0.7 * qbhpc.convergence_conditions(system, shift=shift).largest_scaling
        bounds = qbhpc.convergence_conditions(system, shift=shift, scaling=scaling)
        P, Q = whole(qbhpc.full_gramians(system, shift=shift, scaling=scaling, accuracy=1e-10))
    A, E = dense.A - shift * dense.E, dense.E
    reach, observe = oracle.nonlinear_terms(dense, P, Q)
    for linear, nonlinear, rhs in ((A @ P @ E.T, reach, dense.B), (A.T @ Q @ E, observe, dense.C.T)):
        residual = linear + linear.T + scaling**2 * nonlinear + rhs @ rhs.T
        assert np.linalg.norm(residual) < 1e-8 * np.linalg.norm(rhs @ rhs.T)
    for full, truncated in zip((P, Q), oracle.truncated_gramians(dense, shift, scaling), strict=True):
        gains = np.linalg.eigvalsh(full - truncated) / np.linalg.norm(full, 2)
        assert gains[0] > -1e-10 and gains[-1] > 1e-9
    assert np.linalg.norm(P, 2) <= bounds.P_bound and np.linalg.norm(Q, 2) <= bounds.Q_bound


@pytest.mark.serial
def test_without_a_hessian_they_are_the_bilinear_gramians():
    dense = oracle.random_system(1, n=6)
    dense.H[:] = 0
    with dense.distributed() as system:
        P, Q = whole(qbhpc.full_gramians(system, accuracy=1e-9))
    operator = np.kron(dense.A, dense.E) + np.kron(dense.E, dense.A) + sum(np.kron(N, N) for N in dense.N)
    assert_allclose(P.ravel(), np.linalg.solve(operator, -(dense.B @ dense.B.T).ravel()), atol=1e-9 * P.max())
    assert_allclose(Q.ravel(), np.linalg.solve(operator.T, -(dense.C.T @ dense.C).ravel()), atol=1e-9 * Q.max())


def test_balancing_them_gives_the_dense_singular_values_within_its_estimate_as_the_tolerances_tighten():
    with qbhpc.builtin_model("burgers", dim=1, grid=30) as system:
        sparse = oracle.Gathered(system)
        result = qbhpc.balanced_truncation(system, 10, gramians="full", scaling=0.04)
    H = np.zeros((30, 900))
    H[sparse.row, 30 * sparse.i + sparse.j] = sparse.h
    dense = oracle.Dense(sparse.A.toarray(), sparse.B, sparse.C, np.eye(30), H, np.zeros((1, 30, 30)), sparse.D)
    exact = oracle.singular_values(dense, *fixed_point(dense, scaling=0.04, steps=20))
    assert_allclose(result.singular_values[:10], exact[:10], rtol=1e-4)
    assert result.report["method"] == "bt-full" and not result.report["warnings"]
    tolerances = [step["tolerances"][0] for step in result.report["iteration_history"]]
    assert sorted(tolerances, reverse=True) == tolerances and tolerances[-1] < tolerances[0] / 10


def test_where_the_full_gramian_diverges_the_truncated_one_exists_and_the_advised_scaling_works():
    with scalar(-1, h=2) as system:
        assert_allclose(whole(qbhpc.truncated_gramians(system, accuracy=1e-10))[0], 1, rtol=1e-10)
        with pytest.raises(qbhpc.NumericalError, match=r"diverges: in [345] step.*\n.*--scaling, such as") as error:
            qbhpc.full_gramians(system)
        advice = float(str(error.value).split("such as ")[1].split(",")[0])
        P = whole(qbhpc.full_gramians(system, scaling=advice))[0]
    assert_allclose(P, (1 - np.sqrt(1 - 4 * advice**2)) / (4 * advice**2), rtol=1e-4)


def test_slow_geometric_divergence_is_noticed_within_a_few_steps():
    with scalar(-1, n=2.05**0.5) as system, pytest.raises(qbhpc.NumericalError, match=r"diverges: in [345] step"):
        qbhpc.full_gramians(system)


@pytest.mark.serial
def test_a_slow_iteration_does_not_stop_at_its_first_small_change():
    with scalar(-1, n=1.8**0.5) as system:
        assert_allclose(whole(qbhpc.full_gramians(system, accuracy=1e-2)), 5, rtol=1e-2)


def test_growth_along_a_finite_chain_is_not_divergence():
    with qbhpc.QBSystem(A=-np.eye(6), N=[4 * np.eye(6, k=-1)], B=np.eye(6)[0], C=np.eye(6)[-1]) as system:
        P, _ = whole(qbhpc.full_gramians(system))
    assert_allclose(np.diag(P), 8.0 ** np.arange(6) / 2, rtol=1e-4)


def test_the_crawl_to_the_papers_double_root_ends_at_the_limit_with_an_error():
    with scalar(-2, h=1, b=2, c=2) as system, pytest.raises(qbhpc.NumericalError, match="not converge in 8 iter"):
        qbhpc.full_gramians(system, max_iterations=8)


@pytest.mark.parametrize("call", [qbhpc.truncated_gramians, qbhpc.full_gramians])
def test_both_kinds_are_the_linear_gramians_of_a_linear_system(call):
    dense = oracle.random_system(2, nonlinearity=0)
    with dense.distributed() as system:
        assert_allclose(whole(call(system, accuracy=1e-10)), oracle.truncated_gramians(dense), atol=1e-8)


def test_the_truncated_factors_carry_the_shift_and_the_scaling():
    dense = oracle.random_system(3)
    with dense.distributed() as system:
        gramians = qbhpc.truncated_gramians(system, shift=0.4, scaling=2, accuracy=1e-10)
    exact = oracle.truncated_gramians(dense, 0.4, 2)
    assert_allclose(whole(gramians), exact, atol=1e-8)
    assert_allclose(gramians.singular_values, oracle.singular_values(dense, *exact), rtol=1e-9)


@pytest.mark.parametrize(("options", "cause"), [({"gramians": "all"}, "Gramians"), ({"max_iterations": 0}, "limit")])
def test_bad_options_are_named(options, cause):
    with scalar(-1) as system, pytest.raises(qbhpc.InputError, match=cause):
        qbhpc.balanced_truncation(system, **options)
