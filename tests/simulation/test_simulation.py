"""Both simulators against SciPy on the plain equations, and against closed forms."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import dense as oracle
from support import unlifted

import qbhpc
from qbhpc.systems.qbsystem import as_given


def simulate(kind, u, t_end, *, A, B=((1.0,),), C=((1.0,),), H=None, **options):
    """One small model through either simulator."""
    A, B, C = (np.array(M, dtype=float) for M in (A, B, C))
    H = np.zeros((len(A), len(A) ** 2)) if H is None else np.array(H, dtype=float)
    if kind == "reduced":
        rom = qbhpc.ReducedModel(A=A, B=B, C=C, H=H, N=np.zeros((1, *A.shape)), D=np.zeros((len(C), 1)))
        return qbhpc.simulate_rom(rom, u, t_end, **options)
    with qbhpc.QBSystem(A=A, B=B, C=C, H=H) as system:
        return qbhpc.simulate_system(system, u, t_end, **options)


both = pytest.mark.parametrize("kind", [pytest.param("reduced", marks=pytest.mark.serial), "full"])
both_on_one_rank = pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=pytest.mark.serial) for k in ("reduced", "full")]
)


def two_inputs(t):
    return np.array([np.sin(3 * t), 0.5])


def exact_states(dense, t_end):
    def rhs(t, x):
        u = two_inputs(t)
        return np.linalg.solve(dense.E, dense.A @ x + dense.H @ np.kron(x, x) + u @ (dense.N @ x) + dense.B @ u)

    return oracle.response(rhs, np.transpose, len(dense.A), t_end)


@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), n=st.sampled_from([2, 7]))
def test_the_full_simulation_with_a_mass_matrix_matches_scipy(seed, n):
    dense = oracle.random_system(seed, n, nonlinearity=0.05)
    with dense.distributed() as system:
        run = qbhpc.simulate_system(system, ["sin(3*t)", 0.5], 2.0, states=True)
    x = exact_states(dense, 2.0)
    assert oracle.relative_error(oracle.whole(run.x.T).T, x) < 1e-5
    assert oracle.relative_error(run.y, x @ dense.C.T + two_inputs_over(run.t) @ dense.D.T) < 1e-5


def two_inputs_over(times):
    return np.array([two_inputs(t) for t in times])


@pytest.mark.serial
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 8))
def test_the_reduced_simulation_matches_scipy(seed, n):
    dense = oracle.random_system(seed, n, nonlinearity=0.05, mass=False)
    rom = qbhpc.ReducedModel(**{name: getattr(dense, name) for name in "AHNBCD"})
    run, x = qbhpc.simulate_rom(rom, two_inputs, 2.0), exact_states(dense, 2.0)
    assert oracle.relative_error(run.x, x) < 1e-5
    assert oracle.relative_error(run.y, x @ dense.C.T + two_inputs_over(run.t) @ dense.D.T) < 1e-5


def test_the_lifted_chafee_infante_model_follows_the_cubic_equation(comm):
    with qbhpc.builtin_model("chafee-infante", grid=60) as system:
        run = qbhpc.simulate_system(system, "30*(sin(pi*t)+1)", 4)
    exact = unlifted.chafee_infante_response(60, unlifted.CHAFEE_INFANTE_INPUTS[1])
    assert oracle.relative_error(run.y.T, exact) < 1e-5
    assert len(set(comm.allgather((run.y.tobytes(), run.seconds)))) == 1


@pytest.mark.parametrize("options", [{"kind": "iterative"}, {"kind": "direct", "groups": 1}])
def test_distributed_solvers_follow_the_burgers_equation(options, comm):
    from qbhpc.solvers.packages import direct_packages

    if "groups" in options and not direct_packages(comm.size):
        pytest.skip("this PETSc has no distributed direct solver")
    with qbhpc.builtin_model("burgers", grid=8) as system:
        run = qbhpc.simulate_system(system, "1", 0.3, rtol=1e-6, states=True, solver=qbhpc.SolverOptions(**options))
    exact = oracle.response(lambda t, v: unlifted.burgers(v.reshape(8, 8), [1.0]).ravel(), np.asarray, 64, 0.3)
    assert oracle.relative_error(oracle.whole(run.x.T), exact) < 1e-4


def test_states_and_energies_are_in_the_files_ordering_after_partitioning(shared_path):
    n, rng = 12, np.random.default_rng(0)
    dense, shuffle = oracle.random_system(0, n, nonlinearity=0.0), rng.permutation(n)
    chain = np.eye(n, k=1)[shuffle][:, shuffle]
    dense.A, dense.E = chain - 0.5 * chain.T - np.diag(rng.uniform(1, 3, n)), np.eye(n) + 0.3 * chain
    with dense.distributed() as system:
        qbhpc.save_system(system, shared_path / "chain.npz")
    x = exact_states(dense, 1.0)
    with qbhpc.load_system(shared_path / "chain.npz", partition="always") as system:
        run = qbhpc.simulate_system(system, ["sin(3*t)", 0.5], 1.0, states=True)
        bounds = qbhpc.energy_bounds(system, qbhpc.truncated_gramians(system), x[-1, system.rows])
    assert oracle.relative_error(oracle.whole(run.x.T).T, x) < 1e-5
    weighted = dense.E @ x[-1]
    assert bounds.observability == pytest.approx(
        weighted @ oracle.truncated_gramians(dense)[1] @ weighted / 2, rel=1e-3
    )


def test_the_jacobian_is_the_derivative_of_the_equation():

    dense, rng = oracle.random_system(3, 5), np.random.default_rng(0)
    x, u = rng.standard_normal(5), rng.standard_normal(2)
    with dense.distributed() as system:
        dynamics = as_given(system).dynamics
        rows = dynamics.rows(7.0 * dynamics.mass - dynamics.jacobian(x[system.rows], u))
    exact = 7 * dense.E - dense.A - 2 * dense.tensor @ x - np.tensordot(u, dense.N, 1)
    assert_allclose(oracle.whole(rows.toarray()), exact, atol=1e-13)


@both
def test_a_blow_up_is_reported_with_its_time(kind):
    run = simulate(kind, 1, 2.0, A=[[0]], H=[[1]])
    assert run.blow_up == pytest.approx(np.pi / 2, rel=1e-4)
    before = run.t < np.pi / 2
    assert_allclose(run.y[before, 0][:-3], np.tan(run.t[before])[:-3], rtol=1e-3)
    assert np.isnan(run.y[~before]).all()


@both_on_one_rank
def test_exponential_growth_is_a_blow_up_only_once_it_overflows(kind):
    run = simulate(kind, 1, 30.0, A=[[1]])
    assert run.blow_up is None
    assert_allclose(run.y[:, 0], np.expm1(run.t), rtol=1e-3)
    assert simulate(kind, 1, 1000.0, A=[[1]], rtol=1e-4).blow_up == pytest.approx(np.log(1e100), rel=0.01)


@both_on_one_rank
def test_a_jump_into_a_very_stiff_system_is_resolved(kind):
    run = simulate(kind, "step(t - 1.003)", 2.0, A=[[-1e12, 0], [1, -1]], B=[[1e12], [0]], C=[[0, 1]])
    assert_allclose(run.y[:, 0], -np.expm1(-np.maximum(run.t - 1.003, 0)), atol=1e-5)


@both_on_one_rank
@pytest.mark.parametrize("shape", ["formula", "table"])
def test_a_narrow_pulse_is_not_stepped_over(kind, shape, tmp_path):
    (tmp_path / "pulse.csv").write_text("0,0\n6.012999,0\n6.013,1e6\n6.013001,0\n10,0\n")
    u = tmp_path / "pulse.csv" if shape == "table" else "exp(-((t - 6.013) / 1e-3)**2) / 1e-3 / sqrt(pi)"
    run = simulate(kind, u, 10.0, A=[[-1]])
    assert_allclose(run.y[:, 0], (run.t > 6.013) * np.exp(6.013 - run.t), atol=1e-4)


@both_on_one_rank
@pytest.mark.parametrize(("size", "clock"), [(1e-15, 1e-9), (1e15, 1e7)])
def test_the_accuracy_does_not_depend_on_units(kind, size, clock):
    run = simulate(kind, size, 3 * clock, A=[[0]], B=[[1 / clock]], H=[[-1 / size / clock]])
    assert_allclose(run.y[:, 0] / size, np.tanh(run.t / clock), atol=1e-5)


@both_on_one_rank
def test_an_output_far_smaller_than_the_state_is_resolved(kind):
    A = [[-1, 0, 0], [0, 0, 20], [0, -20, 0]]
    run = simulate(kind, 1, 3.0, A=A, B=[[1e9], [0], [20]], C=[[0, 1, 0]])
    assert oracle.relative_error(run.y[:, 0], 1 - np.cos(20 * run.t)) < 1e-4


@both
def test_no_input_gives_no_output(kind):
    assert_array_equal(simulate(kind, 0, 1.0, A=[[-1]], samples=3).y, np.zeros((3, 1)))


@both
@pytest.mark.parametrize(
    ("u", "t_end", "options", "cause"),
    [
        (["1", "2"], 1, {}, "1 input"),
        (None, 1, {}, "must be a formula"),
        (lambda t: [1, 2], 1, {}, "must return 1"),
        ("1", None, {}, "end time"),
        ("1", -1, {}, "end time"),
        ("1", 1, {"samples": 1}, "samples"),
        ("1", 1, {"rtol": 0}, "tolerance"),
    ],
)
def test_bad_arguments_are_named(kind, u, t_end, options, cause):
    with pytest.raises(qbhpc.InputError, match=cause):
        simulate(kind, u, t_end, A=[[-1]], **options)


def test_a_singular_mass_matrix_is_refused():
    for E in ([[0, 1.0], [0, 0]], np.ones((2, 2))):
        system = qbhpc.QBSystem(A=-np.eye(2), B=[1, 2], C=[1, 0], E=E)
        with system, pytest.raises(qbhpc.InputError, match="E is singular"):
            qbhpc.simulate_system(system, "1", 1)


@pytest.mark.parametrize("method", ["rosw", "none-such"])
def test_another_time_stepping_method_is_refused(method):
    from petsc4py import PETSc

    PETSc.Options().setValue("sim_ts_type", method)
    try:
        with pytest.raises(qbhpc.InputError, match="-sim_ options"):
            simulate("full", 1, 1.0, A=[[-1]])
    finally:
        PETSc.Options().delValue("sim_ts_type")


def test_samples_from_a_pipe_that_only_rank_0_holds_reach_all_ranks(comm):
    out, into = os.pipe()
    with open(out, "rb"):
        with open(into, "w") as pipe:
            pipe.write("t,u1\n0,0\n1,1\n" if comm.rank == 0 else "")
        run = simulate("full", comm.bcast(f"/dev/fd/{out}"), 1.0, A=[[-1]])
    assert_allclose(run.y[:, 0], run.t + np.expm1(-run.t), atol=1e-5)


def test_an_input_that_differs_between_ranks_is_refused(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(qbhpc.InputError, match="differs between ranks"):
        simulate("full", comm.rank, 1.0, A=[[-1]])


@pytest.mark.serial
def test_a_comparison_has_each_outputs_error_and_refuses_different_runs():
    full, reduced = (simulate("reduced", "t", 1.0, A=[[-1]], C=C) for C in ([[1], [2], [0]], [[1.01], [2], [0.2]]))
    comparison = qbhpc.compare(full=full, reduced=reduced)
    assert_allclose(comparison.errors, [0.01, 0, 0.1], atol=1e-6)
    assert comparison.error == comparison.errors[2]
    with pytest.raises(qbhpc.InputError, match="different inputs"):
        qbhpc.compare(full=full, reduced=simulate("reduced", "2*t", 1.0, A=[[-1]], C=[[1], [2], [0]]))


@both_on_one_rank
def test_the_flat_top_of_a_pulse_takes_few_steps(kind):
    run = simulate(kind, "(t>2.175)-(t>8.425)", 10.0, A=[[-1]])
    assert_allclose(run.y[-1, 0], -np.expm1(-6.25) * np.exp(-1.575), rtol=1e-4)
    assert run.steps < 600
