"""Choosing a method on the command line."""

import json

import numpy as np
import pytest
from support.commands import command

import qbhpc
from qbhpc.cli.method_arguments import check_method_arguments, run_method
from qbhpc.cli.reduce import make_parser

pytestmark = pytest.mark.serial
BURGERS = ("--model", "burgers", "--dim", 1, "--grid", 30)


def parsed(text):
    options = make_parser(None).parse(text.split())[0]
    check_method_arguments(options)
    return options


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--points 1 2", "--points does not apply to --method bt, only to moments-1, moments-2"),
        ("--max-iterations 100", "--max-iterations does not apply"),
        ("--method tqb-irka --tol 0.1", "--tol does not apply"),
        ("--method tqb-irka --conditions", "--conditions does not apply"),
        ("--target-error 0.01 --h2-error", "--h2-error need one scaling"),
        ("--method moments-2 --scaling 1", "--scaling does not apply"),
        ("--method moments-1 --points 1 --accuracy 0.1", "--accuracy serves only to find the points"),
        ("--method moments-1 --points one", "not a number"),
        ("--method moments-1 --points inf", "finite"),
        ("--method moments-2 --order 7", "even"),
        ("--method bt-full --max-iterations 0", "iteration limit"),
    ],
)
def test_a_flag_that_would_have_no_effect_or_a_bad_value_is_refused(flags, cause):
    with pytest.raises(qbhpc.InputError, match=cause):
        parsed(flags)


@pytest.mark.parametrize(
    ("flags", "call"),
    [
        ("bt-full --order 4 --scaling 0.01", lambda s: qbhpc.balanced_truncation(s, 4, gramians="full", scaling=0.01)),
        ("moments-1 --points -0.2 2+3i", lambda s: qbhpc.moment_matching(s, two_sided=False, points=[-0.2, 2 + 3j])),
        ("moments-2 --order 4 --shift 0.1", lambda s: qbhpc.moment_matching(s, 4, shift=0.1)),
        ("tqb-irka --order 4 --scaling 0.1", lambda s: qbhpc.tqb_irka(s, 4, scaling=0.1)),
    ],
)
def test_each_method_flag_gives_the_library_calls_model(flags, call):
    with qbhpc.builtin_model("burgers", dim=1, grid=30) as system:
        result, expected = run_method(system, parsed(f"--method {flags}")), call(system)
    assert result.report["method"] == flags.split()[0]
    np.testing.assert_allclose(result.rom.H, expected.rom.H, atol=1e-10 * np.abs(expected.rom.H).max())


def test_the_conditions_and_the_h2_error_are_shown_once_and_reported(tmp_path):
    flags = ("--method", "bt-full", "--order", 4, "--scaling", 0.001, "--conditions", "--h2-error")
    shown = command("reduce", *BURGERS, *flags, "--report", "r.json", ranks=2, cwd=tmp_path).stdout
    report = json.loads((tmp_path / "r.json").read_text())
    assert shown.count("conditions for the full Gramians") == shown.count("truncated H2 error") == 1
    assert report["conditions"]["alpha"] == pytest.approx(0.2 * 31**2 * np.sin(np.pi / 62) ** 2, rel=1e-5)
    with qbhpc.builtin_model("burgers", dim=1, grid=30) as system:
        error = qbhpc.h2_error(system, qbhpc.load_rom(tmp_path / "burgers-rom.npz"), scaling=0.001)
    assert report["h2"]["relative_error"] == pytest.approx(error, rel=1e-4)


def test_divergence_ends_with_status_3_and_advice_and_no_model(tmp_path):
    result = command("reduce", *BURGERS, "--method", "bt-full", status=3, ranks=2, cwd=tmp_path)
    assert "diverges" in result.stderr and "--scaling" in result.stderr and not list(tmp_path.iterdir())


def test_a_system_without_an_h2_norm_still_gets_its_model():
    with qbhpc.QBSystem(A=np.diag([-1.0, -2, 0.5]), B=np.ones(3), C=np.ones(3)) as system:
        result = run_method(system, parsed("--method moments-2 --points 3 --h2-error"))
    assert result.rom.order == 2 and result.report["h2"] is None
    assert "no truncated H2 error" in result.report["warnings"][-1]
