"""Projection is chosen where it is safe, in any units, and needs few solves."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from support import dense as oracle
from support import sweep
from support.reference import COMPUTED

import qbhpc

PROJECTION, ADI = (qbhpc.SolverOptions(lyapunov=name) for name in ("projection", "adi"))


def line(n=60, wind=0.0):
    """Convection and diffusion with linear finite elements, from one end to the other."""
    up, down = np.eye(n, k=1), np.eye(n, k=-1)
    A = n**2 * (up + down - 2 * np.eye(n)) + wind * n * (down - up) / 2
    return sweep.Sample(A, (4 * np.eye(n) + up + down) / 6, np.eye(n)[:, [2]], np.eye(n)[[n - 9]])


def reduced(sample, order=5, **options):
    with sample.distributed() as system:
        result = qbhpc.balanced_truncation(system, order, **options)
    assert_allclose(result.singular_values[:order], sweep.singular_values(sample)[:order], rtol=1e-4)
    return result


@pytest.mark.mpi
def test_projection_is_the_default_and_needs_a_fraction_of_the_solves():
    with qbhpc.builtin_model("burgers", grid=20) as system:
        default, adi = (qbhpc.balanced_truncation(system, 12, solver=options) for options in (None, ADI))
    assert default.report["lyapunov"] == {"solver": "projection", "reason": None}
    assert adi.report["lyapunov"]["solver"] == "adi"
    assert default.report["counts"]["solves"] < adi.report["counts"]["solves"] / 5
    for result in (default, adi):
        assert_allclose(result.singular_values[:12], COMPUTED["burgers dim 2 grid 20"], rtol=1e-4)


@pytest.mark.parametrize("mass", [False, True])
def test_projection_finds_its_inner_product_in_any_units_and_signs(mass):
    rng, sample = np.random.default_rng(0), line(wind=5.0)
    rows, columns = 10 ** rng.uniform(-4, 4, (2, 60)) * rng.choice([-1, 1], (2, 60))
    sample = replace(sample, E=sample.E if mass else np.eye(60), rows=rows, columns=columns)
    result = reduced(sample, solver=PROJECTION)
    V, W = columns[:, None] * oracle.whole(result.V), rows[:, None] * oracle.whole(result.W)
    assert_allclose(W.T @ sample.E @ V, np.eye(5), atol=1e-9)
    assert_allclose(
        result.rom.C @ la.solve(result.rom.A, result.rom.B), sample.C @ la.solve(sample.A, sample.B), rtol=0.1
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"E": line().E + 0.1 * np.eye(60, k=2)}, "E is not symmetric"),
        ({"A": la.block_diag(line().A[2:, 2:], [[-1, 9], [0, -1]]), "E": np.eye(60)}, "not known to be dissipative"),
        ({"A": line(wind=150.0).A}, "far from symmetric"),
        ({"A": la.block_diag(line().A[2:, 2:], [[0, 1], [-1, -1]]), "E": np.eye(60)}, "no damping of its own"),
    ],
)
def test_adi_takes_what_projection_cannot_and_the_report_says_why(change, reason):
    sample = replace(line(), **change)
    choice = reduced(sample, 2).report["lyapunov"]
    assert choice["solver"] == "adi" and reason in choice["reason"]
    with pytest.raises(qbhpc.NumericalError, match=f"{reason}.*--lyapunov auto"):
        reduced(sample, 2, solver=PROJECTION)


def test_adi_takes_over_where_round_off_would_show():
    with line().distributed() as system:
        report = qbhpc.balanced_truncation(system, 30).report
    assert "round-off" in report["lyapunov"]["reason"] and report["trusted_singular_values"] < 30


def test_an_unstable_mode_that_nothing_excites_is_not_projected_away():
    sample = line()
    sample = sweep.Sample(la.block_diag(sample.A, 300.0), np.eye(61), np.eye(61)[:, [2]], np.eye(61)[[50]])
    sample.A = (T := la.qr(np.random.default_rng(0).standard_normal((61, 61)))[0]) @ sample.A @ T.T
    sample = replace(sample, A=(sample.A + sample.A.T) / 2, B=T @ sample.B, C=sample.C @ T.T)
    with pytest.raises(qbhpc.NumericalError, match="dissipative"):
        reduced(sample, solver=PROJECTION)


def test_a_tolerance_keeps_exactly_the_values_above_it():
    sample = sweep.sample(12)
    exact = sweep.singular_values(sample)
    with sample.distributed() as system:
        result = qbhpc.balanced_truncation(system, tol=1e-3, solver=PROJECTION)
    assert result.rom.order == np.count_nonzero(exact > 1e-3 * exact[0])
    assert_allclose(result.singular_values[: result.rom.order], exact[: result.rom.order], rtol=1e-4)


def test_rough_krylov_solves_cost_no_accuracy():
    report = reduced(sweep.sample(14), 8, solver=replace(PROJECTION, kind="iterative")).report
    assert report["counts"]["krylov_iterations"] < 8 * report["counts"]["solves"]


def test_the_full_gramians_solve_their_equations():
    dense = oracle.dissipative_system(0, 12)
    with dense.distributed() as system:
        gramians = qbhpc.full_gramians(system, order=4, scaling=0.5, accuracy=1e-6, solver=PROJECTION)
    P, Q = (F @ F.T for F in map(oracle.whole, (gramians.Z, gramians.X)))
    reach, observe = oracle.nonlinear_terms(dense, P, Q)
    assert_allclose(oracle.lyapunov(dense.A, dense.E, dense.B @ dense.B.T + reach / 4), P, atol=1e-6 * la.norm(P))
    assert_allclose(oracle.lyapunov(dense.A.T, dense.E, dense.C.T @ dense.C + observe / 4), Q, atol=1e-6 * la.norm(Q))
    assert gramians.report["iterations"] > 3


def test_a_product_that_is_small_only_in_its_units_is_not_left_out():
    """x₃' = −x₃ + 3 x₂², with x₂ and x₃ in other units."""
    H, B, C = np.zeros((3, 9)), np.array([[1, 0], [0, 1e-5], [0, 0]]), np.array([[1, 0, 0], [0, 0, 1e-5]])
    H[2, 4] = 3e15
    with qbhpc.QBSystem(A=-np.eye(3), H=H, B=B, C=C) as system:
        assert qbhpc.balanced_truncation(system, 1).singular_values[0] == pytest.approx(0.75, rel=1e-4)


@pytest.mark.serial
def test_adi_takes_over_the_full_gramians_of_a_lifted_model():
    with qbhpc.builtin_model("chafee-infante", grid=100) as system:
        auto, adi = (qbhpc.full_gramians(system, order=14, scaling=1e-3, solver=options) for options in (None, ADI))
    assert auto.report["lyapunov"]["solver"] == "adi"
    assert_allclose(auto.singular_values[:14], adi.singular_values[:14], rtol=1e-6)
