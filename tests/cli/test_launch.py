"""A failure on any ranks ends all of them, with one message."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from petsc4py import PETSc
from support.commands import ROOT, command, python

import qbhpc
from qbhpc.runtime.collective import collectively

PHASES = ("assembly", "checkpoints", "analysis", "spectrum", "linear Gramians", "pilot", "Hessian products")
PHASES += ("quadratic Gramians", "balancing", "projection")


@pytest.mark.serial
def test_an_exception_in_any_phase_ends_every_rank_with_one_message(tmp_path):
    def run(case):
        victim, phase = case
        arguments = ("--model", "burgers", "--grid", 6, "--order", 2, "--checkpoint", tmp_path / f"{victim}-{phase}")
        # One group, in which the other rank is inside MUMPS or would be for the clean-up.
        arguments += ("--groups", 1, "--lyapunov", "adi" if phase == "pilot" else "auto")
        # Idle ranks must give way, since several jobs share the cores.
        env = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
        return python(
            ROOT / "tests/support/faulty.py",
            "raise",
            victim,
            phase,
            *arguments,
            ranks=2,
            cwd=tmp_path,
            env=env,
            timeout=60,
        )

    cases = [*((k % 2, phase) for k, phase in enumerate(PHASES)), ("all", "pilot"), (1, "solve")]
    with ThreadPoolExecutor(3) as pool:
        for case, result in zip(cases, pool.map(run, cases), strict=True):
            assert result.returncode == 1, (case, result.stderr)
            assert result.stderr.count("error: ") == result.stderr.count("ZeroDivisionError: injected") == 1, case
    assert not list(tmp_path.glob("*.npz"))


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
@pytest.mark.parametrize("env", [{"PBS_JOBID": "7", "OMP_NUM_THREADS": "2"}, {"MKL_NUM_THREADS": "2"}])
def test_neither_pbs_nor_another_librarys_variable_gives_a_rank_more_threads(env):
    program = "from qbhpc.runtime.threads import one_thread; import numpy, threadpoolctl\nwith one_thread():\n"
    program += " print({p['num_threads'] for p in threadpoolctl.threadpool_info() if p['internal_api'] == 'openblas'})"
    unset = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"))
    assert python("-c", program, env=unset | env).stdout in ("{1}\n", "set()\n")
