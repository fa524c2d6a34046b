"""A failure on any ranks ends all of them, with one message."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from support.commands import ROOT, command, python

import qbhpc
from qbhpc.runtime.collective import collectively

PHASES = ("assembly", "checkpoints", "analysis", "spectrum", "linear Gramians", "pilot", "Hessian products")
PHASES += ("quadratic Gramians", "balancing", "projection")
BURGERS = ("--model", "burgers", "--grid", 6)
# Idle ranks must give way, since several jobs share the cores.
SHARING = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


def with_fault(folder, *arguments):
    return python(ROOT / "tests/support/faulty.py", *arguments, ranks=2, cwd=folder, env=SHARING, timeout=60)


def check_one_message(case, result):
    assert result.returncode == 1, (case, result.stderr)
    assert result.stderr.count("error: ") == result.stderr.count("ZeroDivisionError: injected") == 1, case
    assert "-----" not in result.stderr, case


@pytest.mark.serial
def test_an_exception_in_any_phase_ends_every_rank_with_one_message(tmp_path):
    def run(case):
        victim, phase = case
        arguments = (*BURGERS, "--order", 2, "--checkpoint", tmp_path / f"{victim}-{phase}")
        # One group, in which the other rank is inside MUMPS or would be for the clean-up.
        arguments += ("--groups", 1, "--lyapunov", "adi" if phase == "pilot" else "auto")
        return with_fault(tmp_path, "raise", victim, phase, *arguments)

    cases = [*((k % 2, phase) for k, phase in enumerate(PHASES)), ("all", "pilot"), (1, "solve")]
    with ThreadPoolExecutor(3) as pool:
        for case, result in zip(cases, pool.map(run, cases), strict=True):
            check_one_message(case, result)
    assert not list(tmp_path.glob("*.npz"))


@pytest.mark.serial
def test_an_exception_in_reading_simulating_or_any_method_ends_every_rank_with_one_message(tmp_path):
    np.savez(tmp_path / "linear.npz", A=-np.diag(np.arange(1.0, 9)), B=np.ones((8, 1)), C=np.ones((1, 8)))
    method = ("--order", 2, "--groups", 1, "--method")
    training = ("--input", 1, "--t-end", 0.1)
    cases = [
        (1, "reading+2", "linear.npz"),
        (1, "refactorise", "simulate", *BURGERS, *training, "--groups", 1),
        (0, "full Gramians+5", *BURGERS, *method, "bt-full"),
        (1, "trajectories+20", *BURGERS, *training, *method, "bt-trajectories"),
        (0, "refactorise", *BURGERS, *training, *method, "pod"),
        (1, "moments+3", *BURGERS, "--points", 1, *method, "moments-2"),
        (0, "pole iteration+5", *BURGERS, *method, "tqb-irka"),
        # On a linear system, this is IRKA.
        (1, "pole iteration+5", "linear.npz", *method, "tqb-irka"),
    ]
    with ThreadPoolExecutor(len(cases)) as pool:
        for case, result in zip(cases, pool.map(lambda case: with_fault(tmp_path, "raise", *case), cases), strict=True):
            check_one_message(case, result)
    assert [path.name for path in tmp_path.iterdir()] == ["linear.npz"]


@pytest.mark.serial
def test_mpiexec_names_a_killed_rank_and_a_mistyped_program_but_adds_nothing_to_a_message(tmp_path):
    def run(line):
        script = ("bash", "-c", '. "$0" && exec mpiexec -n 2 "$@"', ROOT / "scripts/mpi-environment", *line)
        env = {name: value for name, value in os.environ.items() if name != "OMPI_MCA_orte_execute_quiet"} | SHARING
        pipes = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        return subprocess.run(list(map(str, script)), cwd=tmp_path, env=env, timeout=60, **pipes)

    if "Open MPI v4" not in MPI.Get_library_version():
        pytest.skip("other launchers have other words")
    lines = [
        (sys.executable, ROOT / "tests/support/faulty.py", "SIGKILL", 1, "assembly", *BURGERS),
        ("pyhton", "-m", "qbhpc.reduce"),
        ("sh", "-c", f"'{sys.executable}' -m qbhpc.reduce --odrer; echo went on"),
        (sys.executable, "-m", "qbhpc.reduce", "--odrer"),
        (sys.executable, "-m", "qbhpc.reduce", "--quiet", "missing.mat"),
        (sys.executable, "-m", "qbhpc.simulate", "missing.npz"),
    ]
    with ThreadPoolExecutor(len(lines)) as pool:
        killed, mistyped, scripted, *refused = pool.map(run, lines)
    assert (killed.returncode, bool(re.search("rank 1 .* signal 9", killed.stderr))) == (137, True), killed.stderr
    assert (mistyped.returncode > 0, "pyhton" in mistyped.stderr) == (True, True), mistyped.stderr
    assert (scripted.returncode, scripted.stdout) == (0, "went on\n" * 2)
    for result in refused:
        assert (result.returncode, bool(re.fullmatch("error: .*\n", result.stderr))) == (2, True), result.stderr


@pytest.mark.serial
def test_umfpack_options_reach_the_solver(tmp_path):
    if not PETSc.Sys.hasExternalPackage("suitesparse"):
        pytest.skip("this PETSc has no UMFPACK")
    options = ("-pc_type", "lu", "-pc_factor_mat_solver_type", "umfpack", "-mat_umfpack_pivot_tolerance", 0.375)
    view = command("reduce", *BURGERS, "--order", 2, *options, "-ksp_view", cwd=tmp_path).stdout
    assert set(re.findall(r"\[UMFPACK_PIVOT_TOLERANCE\]: (\S+)", view)) == {"0.375"}


@pytest.mark.parametrize("error", [qbhpc.InputError("bad row"), KeyError("bad row")])
def test_an_error_on_the_last_rank_is_raised_on_all(comm, error):
    with pytest.raises(Exception, match="bad row") as caught, collectively(comm):
        if comm.rank == comm.size - 1:
            raise error
    assert isinstance(caught.value, qbhpc.InputError) == isinstance(error, qbhpc.InputError)


def test_a_petsc_for_complex_numbers_is_named(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(qbhpc.InputError, match="complex128 scalars"):
        qbhpc.builtin_model("burgers", grid=6)


@pytest.mark.serial
def test_each_task_of_a_slurm_farm_does_its_own_work(tmp_path):
    task = {"cwd": tmp_path, "env": {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "3"}}
    assert "step of 8 tasks" in command("reduce", "--model", "burgers", "--grid", 6, "--order", 2, **task).stderr
    command("simulate", "burgers-rom.npz", "--input", 1, "--t-end", 1, "--output", "y.csv", **task)
    assert (tmp_path / "y.csv").exists()
    command("simulate", "missing.npz", "--input", 1, status=2, **task)


@pytest.mark.serial
def test_the_first_task_runs_alone_too_but_a_launcher_of_another_mpi_is_refused(tmp_path):
    launcher = {"PMI_SIZE": "8", "PMI_RANK": "0"}
    refusal = command("reduce", *BURGERS, cwd=tmp_path, env=launcher, status=2).stderr
    assert "started 8 processes" in refusal and not list(tmp_path.iterdir())
    command("reduce", *BURGERS, cwd=tmp_path, env={"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "0", **launcher})
    assert (tmp_path / "burgers-rom.npz").exists()


@pytest.mark.serial
@pytest.mark.parametrize("env", [{"PBS_JOBID": "7", "OMP_NUM_THREADS": "2"}, {"MKL_NUM_THREADS": "2"}])
def test_neither_pbs_nor_another_librarys_variable_gives_a_rank_more_threads(env):
    program = "from qbhpc.runtime.threads import one_thread; import numpy, threadpoolctl\nwith one_thread():\n"
    program += " print({p['num_threads'] for p in threadpoolctl.threadpool_info() if p['internal_api'] == 'openblas'})"
    unset = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"))
    assert python("-c", program, env=unset | env).stdout in ("{1}\n", "set()\n")
