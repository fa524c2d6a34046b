"""Full simulations of systems with terms and initial states, against SciPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dense as oracle
from support import problems

import qbhpc

# Between them, these have a term on its own points, one that couples ranks, and an initial state.
IN_PARALLEL = ("ladder", "radiation", "kuramoto")


@pytest.mark.parametrize(
    "name", [name if name in IN_PARALLEL else pytest.param(name, marks=pytest.mark.serial) for name in problems.SIX]
)
def test_each_problem_loads_with_its_term_and_responds_as_in_scipy(name, shared_path, comm):
    problem = problems.SIX[name]()
    # The neuron's spikes drift in phase, which takes a finer tolerance than the default.
    options = {"rtol": 1e-8} if name == "neuron" else {}
    with problem.load(shared_path / "problem.mat") as system:
        run = qbhpc.simulate_system(system, problem.tests[0], problem.t_end, **options)
    exact = comm.bcast(problems.reference(name, 0) if comm.rank == 0 else None)
    assert problem.error(run.y, exact) <= 1e-5


def test_a_small_change_on_a_large_initial_state_is_resolved():
    start = np.array([1e6, 3e6])
    term = qbhpc.Term("-(x-start)*abs(x-start)", start=start)
    with qbhpc.QBSystem(A=np.zeros((2, 2)), B=[1, 4], C=[1, 0], terms=[term], x0=start) as system:
        run = qbhpc.simulate_system(system, 1e-2, 30.0, states=True)
    assert_allclose(run.y[:, 0] - 1e6, 0.1 * np.tanh(0.1 * run.t), atol=1e-6)
    assert_allclose(oracle.whole(run.x[-1]) - start, [0.1 * np.tanh(3), 0.2 * np.tanh(6)], atol=1e-6)
    assert run.y0 == pytest.approx([1e6])


def test_an_input_may_act_through_a_term_alone():
    with qbhpc.QBSystem(A=-np.eye(1), B=[0], C=[1], terms=["1e-9*u1**2"]) as system:
        run = qbhpc.simulate_system(system, 3, 2.0)
        rom = qbhpc.balanced_truncation(system).rom
    assert_allclose(run.y[:, 0], -9e-9 * np.expm1(-run.t), rtol=1e-5)
    assert_allclose(qbhpc.simulate_rom(rom, 3, 2.0).y, run.y, rtol=1e-5)


def test_an_offset_does_not_hide_an_error():
    with qbhpc.QBSystem(A=-np.eye(1), B=[1], C=[1], terms=["300"], x0=300) as system:
        full = qbhpc.simulate_system(system, 1, 2.0)
    rom = qbhpc.ReducedModel(A=[[-1]], H=[[0]], N=[[[0]]], B=[[1.1]], C=[[1]], D=[[0]], y0=[300])
    assert qbhpc.compare(full=full, reduced=qbhpc.simulate_rom(rom, 1, 2.0)).error == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("power", [2, 3])
def test_a_polynomial_about_a_large_offset_is_as_exact_as_about_zero(power):
    runs = []
    for offset in (0, 101325.3):
        term = f"-(x-{offset})-0.3*(x-{offset})**{power}"
        with qbhpc.QBSystem(A=np.zeros((2, 2)), B=[1, 1], C=[0.5, 0.5], terms=[term], x0=offset) as system:
            rom = qbhpc.balanced_truncation(system, 1).rom
            runs += [run.y - offset for run in (qbhpc.simulate_system(system, 1, 9.0), qbhpc.simulate_rom(rom, 1, 9.0))]
    assert_allclose(runs, [runs[0]] * 4, atol=1e-5)


def test_a_term_need_not_be_defined_for_an_input_of_zero():
    with qbhpc.QBSystem(A=np.zeros((120, 120)), B=np.ones(120), C=np.ones(120) / 120, terms=["-x/u1"]) as system:
        rom = qbhpc.balance_trajectories(system, 1, inputs=["2+sin(t)"], t_end=5).rom
    run = qbhpc.simulate_rom(rom, 2, 5.0)
    assert_allclose(run.y[:, 0], -4 * np.expm1(-run.t / 2), atol=1e-5)
