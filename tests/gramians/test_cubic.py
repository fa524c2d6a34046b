"""The Gramians of systems with terms, against dense Kronecker products and independent values."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dense as oracle
from support import problems
from support.reference import COMPUTED

import qbhpc


def cubic_gramians(dense, G, scaling):
    """G is indexed [row, i, j, k], and need not be symmetric."""
    n, A, E = len(G), dense.A, dense.E
    G = sum(G.transpose(0, *order) for order in permutations((1, 2, 3))) / 6
    P1, Q1 = oracle.truncated_gramians(dense, scaling=0.0)
    P, Q = oracle.truncated_gramians(dense, scaling=scaling)
    first, second = G.reshape(n, -1), G.transpose(3, 1, 2, 0).reshape(n, -1)
    reach, observe = (M @ np.kron(np.kron(P1, P1), last) @ M.T for M, last in ((first, P1), (second, Q1)))
    return P + scaling**4 * oracle.lyapunov(A, E, reach), Q + scaling**4 * oracle.lyapunov(A.T, E.T, observe)


@pytest.mark.parametrize(
    ("seed", "scaling", "nonlinearity"),
    [pytest.param(0, 1.0, 0.3, marks=pytest.mark.mpi), (1, 0.3, 0.3), (2, 2.0, 0.0)],
)
def test_the_cubic_singular_values_are_those_of_a_dense_solver(seed, scaling, nonlinearity):
    dense, rng = oracle.random_system(seed, nonlinearity=nonlinearity), np.random.default_rng(seed)
    (Ft, S, T), c = rng.standard_normal((3, 12, 9)) * (rng.random((3, 12, 9)) < 0.3), rng.standard_normal(9)
    G = np.einsum("pr,pi,pj,pk->rijk", Ft, S, S, T)
    G[(np.arange(9),) * 4] += c
    terms = [qbhpc.Term("F@((S@x)**2*(T@x))", F=Ft.T, S=S, T=T), qbhpc.Term("c*x**3", c=c)]
    with dense.distributed(terms=terms) as system:
        sigma = qbhpc.balanced_truncation(system, 8, scaling=scaling).singular_values
        factors = qbhpc.truncated_gramians(system, order=9, scaling=scaling, accuracy=1e-8)
    P, Q = cubic_gramians(dense, G, scaling)
    assert_allclose(sigma[:8], oracle.singular_values(dense, P, Q)[:8], rtol=1e-4)
    for factor, exact in ((factors.Z, P), (factors.X, Q)):
        assert_allclose(oracle.whole(factor) @ oracle.whole(factor).T, exact, atol=1e-6 * np.abs(exact).max())


def test_a_smooth_term_counts_with_its_series_and_what_is_left_at_x0_as_an_input():
    dense, x0 = oracle.random_system(3, nonlinearity=0.0), np.linspace(-0.5, 0.5, 9)
    with dense.distributed(terms=["-0.3*exp(x)"], x0=x0) as system:
        sigma = qbhpc.truncated_gramians(system, order=8).singular_values
    value, H, G = -0.3 * np.exp(x0), np.zeros((9,) * 3), np.zeros((9,) * 4)
    H[(np.arange(9),) * 3], G[(np.arange(9),) * 4] = value / 2, value / 6
    parts = {
        "A": dense.A + np.diag(value),
        "B": np.column_stack([dense.B, dense.A @ x0 + value]),
        "H": H.reshape(9, -1),
    }
    expanded = oracle.Dense(**{**vars(dense), **parts})
    assert_allclose(sigma[:8], oracle.singular_values(expanded, *cubic_gramians(expanded, G, 1.0))[:8], rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "name", "limit"), [("chafee-infante", "chafee", 3e-4), ("fitzhugh-nagumo", "neuron", 5e-3)]
)
def test_the_papers_models_reduce_without_lifting_or_simulation(model, name, limit, comm):
    with qbhpc.builtin_model(f"{model}-unlifted") as system:
        result = qbhpc.balanced_truncation(system, 14)
    assert_allclose(result.singular_values[:3], COMPUTED[f"{model} grid 500, cubic"], rtol=1e-4)
    assert "full simulation" not in result.report["phases"]
    if comm.size == 1:
        assert max(problems.errors_on_tests(name, result.rom)) <= limit


def test_a_quadratic_system_has_the_same_singular_values_as_a_term(shared_path):
    with problems.burgers(20).load(shared_path / "burgers.mat") as system:
        result = qbhpc.balanced_truncation(system, 12)
    with qbhpc.builtin_model("burgers", grid=20) as system:
        assert_allclose(
            result.singular_values[:12], qbhpc.balanced_truncation(system, 12).singular_values[:12], rtol=1e-9
        )
    assert_allclose(result.singular_values[:12], COMPUTED["burgers dim 2 grid 20"], rtol=1e-4)
    assert not result.rom.terms


def test_a_term_without_derivatives_at_x0_is_not_expanded():
    with (
        qbhpc.QBSystem(A=-np.eye(3), B=np.ones(3), C=np.ones(3), terms=["-sqrt(x)"]) as system,
        pytest.raises(qbhpc.InputError, match=r"no finite derivative of order 1.*bt-trajectories"),
    ):
        qbhpc.balanced_truncation(system, 1)
