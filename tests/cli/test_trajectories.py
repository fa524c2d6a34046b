"""--method bt-trajectories and pod, --input-range, and a search that misses its target, as users run them."""

import json
import re
import signal

import pytest
from support.commands import command, finish, start

import qbhpc
from qbhpc import reduce, simulate

pytestmark = pytest.mark.serial
ROD = ["--model", "radiation", "--grid", "20"]


def test_a_range_gives_both_errors_and_simulate_warns_beyond_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["--method", "bt-trajectories", "--order", 7, "--input-range", "-0.02:0.2", "--plot", "plot.png"]
    summary = command("reduce", *ROD, *flags, ranks=2).stdout
    errors = re.findall(r"(training|held-out) error +at most (\S+) on (\d+) signal", summary)
    assert [(name, float(error) < 1e-3, count) for name, error, count in errors] == [
        ("training", True, "6"),
        ("held-out", True, "4"),
    ]
    assert re.search(r"validated range +-0.02:0.2\n", summary)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    for u, warns in (("model:2", True), ("0.1*(1+sin(t))", False)):
        assert simulate.main(["radiation-rom.npz", "--input", u]) == 0
        assert ("validated from -0.02 to 0.2" in capsys.readouterr().err) == warns


def test_a_missed_target_has_status_3_and_its_best_model_a_name_that_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = [
        "--target-error",
        "1e-5",
        "--max-order",
        "2",
        "--method",
        "pod",
        "--input",
        "model:1",
        "--report",
        "r.json",
    ]
    assert reduce.main([*ROD, *flags]) == 3
    assert "order 2, is in radiation-rom-missed-target.npz" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "r-missed-target.json",
        "radiation-rom-missed-target.npz",
    ]
    assert "misses the target" in qbhpc.load_rom("radiation-rom-missed-target.npz").provenance["warnings"][0]
    assert json.loads((tmp_path / "r-missed-target.json").read_text())["training_error"] > 1e-5


def test_a_signal_during_the_simulations_ends_in_a_checkpoint(tmp_path):
    flags = [*ROD, "--method", "pod", "--order", 5, "--input-range", "0:0.2", "--checkpoint", "state"]
    job = start("-m", "qbhpc.reduce", *flags, ranks=2, cwd=tmp_path)
    next(line for line in job.stderr if "checkpoints" in line)
    next(line for line in job.stderr if "checkpoints" in line)
    job.send_signal(signal.SIGUSR1)
    assert finish(job).returncode == 75
    assert "resuming from" in command("reduce", *flags, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--input-range", "0-1"], "not a range such as"),
        (["--input-range", "2:1"], "the lower first"),
        (["--input-range", "0:1", "1:1"], "1 input"),
        (["--method", "pod", "--shift", "1"], "does not apply to --method pod"),
        (["--method", "bt-trajectories", "--conditions"], "does not apply"),
        (["--method", "tqb-irka", "--target-error", "0.1"], "searches with"),
    ],
)
def test_flags_that_cannot_work_are_refused(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    assert reduce.main([*ROD, *flags]) == 2
    assert cause in capsys.readouterr().err


def test_a_dry_run_needs_no_stable_matrix_but_checks_the_ranges(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = [*ROD, "--term", "x", "--dry-run", "--target-error", "0.01", "--input-range", "0:1"]
    assert reduce.main(flags) == 0
    assert "for --method bt-trajectories" in capsys.readouterr().out
    assert reduce.main([*flags, "0:2"]) == 2
