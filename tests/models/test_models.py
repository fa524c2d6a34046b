"""Each lifted model against the equation that it was lifted from."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import problems, unlifted
from support.dense import Gathered, whole
from support.terms import right_hand_side

import qbhpc
from qbhpc.systems.qbsystem import as_given

CASES = {"k": st.sampled_from([2, 3, 11]), "seed": st.integers(0, 999)}


def lifted_rhs(name, x, u, **size):
    with qbhpc.builtin_model(name, **size) as system:
        whole = Gathered(system)
    return whole.rhs(x, u), whole.C @ x


def check(actual, expected):
    assert_allclose(actual, expected, atol=1e-12 * np.abs(expected).max())


@given(**CASES)
def test_chafee_infante(k, seed):
    v, u = np.split(np.random.default_rng(seed).standard_normal(k + 1), [k])
    rhs, y = lifted_rhs("chafee-infante", np.r_[v, v**2], u, grid=k)
    change = unlifted.chafee_infante(v, u)
    check(rhs, np.r_[change, 2 * v * change])
    check(y, v[-1:])


@given(**CASES)
def test_fitzhugh_nagumo(k, seed):
    v, w, u = np.split(np.random.default_rng(seed).standard_normal(2 * k + 2), [k, 2 * k])
    rhs, y = lifted_rhs("fitzhugh-nagumo", np.r_[v, w, v**2], u, grid=k)
    dv, dw = unlifted.fitzhugh_nagumo(v, w, u)
    check(rhs, np.r_[dv, dw, 2 * v * dv])
    check(y, [v[0], w[0]])


@given(**CASES)
def test_rc_ladder(k, seed):
    def differences(voltages):
        return np.r_[voltages[0], -np.diff(voltages)]

    v, u = np.split(0.02 * np.random.default_rng(seed).standard_normal(k + 1), [k])
    x, change = differences(v), differences(unlifted.rc_ladder(v, u))
    rhs, y = lifted_rhs("rc-ladder", np.r_[x, np.expm1(40 * x)], u, grid=k)
    check(rhs, np.r_[change, 40 * np.exp(40 * x) * change])
    check(y, v[:1])


@pytest.mark.parametrize("k", [6, 9])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_burgers(k, dim):
    """On grid 9 points lie on the edges of both regions, and so outside them."""
    v, u = np.random.default_rng(0).standard_normal((k,) * dim), np.array([0.7])
    rhs, y = lifted_rhs("burgers", v.ravel(), u, grid=k, dim=dim)
    x = np.arange(1, k + 1) / (k + 1)
    check(rhs, unlifted.burgers(v, u).ravel())
    check(y, [v[np.ix_(*[(x > 0.6) & (x < 0.8)] * dim)].mean()])


@pytest.mark.serial
def test_chafee_infante_warns_where_the_order_is_too_low_for_the_grid():
    for grid, enough in ((100_000, 30), (100_001, 31)):
        with qbhpc.builtin_model("chafee-infante", grid=grid) as system:
            assert as_given(system).caveat("bt", enough) is None
            assert f"--order {enough} " in as_given(system).caveat("bt", enough - 1)
    with qbhpc.builtin_model("chafee-infante", grid=6000) as system:
        assert "too low for grid 6,000" in qbhpc.balanced_truncation(system, 2).report["warnings"][0]


@pytest.mark.parametrize(
    ("name", "size", "cause"),
    [
        ("heat", {}, "one of"),
        ("rc-ladder", {"grid": 1}, "at least 2"),
        ("rc-ladder", {"dim": 2}, "no dimension 2"),
        ("burgers", {"dim": 0}, "no dimension 0"),
        ("burgers", {"grid": 4}, "no point in the region"),
        ("burgers", {"grid": 10**5, "dim": 3}, "limit"),
    ],
)
def test_impossible_models_are_refused(name, size, cause):
    with pytest.raises(qbhpc.InputError, match=cause):
        qbhpc.builtin_model(name, **size)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("chafee-infante-unlifted", problems.chafee),
        ("fitzhugh-nagumo-unlifted", problems.neuron),
        ("rc-ladder-unlifted", problems.ladder),
        ("radiation", problems.radiation),
    ],
)
def test_a_model_with_terms_has_its_equation(name, problem):
    problem, rng = problem(23), np.random.default_rng(0)
    A, B, C = (problem.variables[key] for key in "ABC")
    x, u = problem.x0 + rng.uniform(-0.05, 0.05, len(problem.x0)), rng.standard_normal(B.shape[1])
    with qbhpc.builtin_model(name, grid=23) as system:
        assert_allclose(right_hand_side(system, x, u), A @ x + B @ u + problem.nonlinear(x), rtol=1e-10)
        assert_allclose(Gathered(system).C, C)
        assert_allclose(whole(as_given(system).x0), problem.x0)
