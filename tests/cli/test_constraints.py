"""The commands of docs/constraints.md, run as they are printed."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.commands import run_page

import qbhpc

pytestmark = pytest.mark.serial


def test_each_form_gives_a_model_and_the_two_forms_of_the_flow_agree(tmp_path):
    *_, summary = run_page("constraints.md", tmp_path)
    split, whole, rod = (qbhpc.load_rom(tmp_path / f"{name}-rom.npz") for name in ("split", "whole", "rod"))
    assert_allclose(whole.singular_values[:12], split.singular_values[:12], rtol=2e-4)
    first, second = (qbhpc.simulate_rom(rom, ["sin(t)", "0.5"], 5).y for rom in (split, whole))
    assert split.outputs == 3
    assert_allclose(first, second, atol=1e-3 * np.ptp(first))
    assert rod.D[0, 0] != 0
    assert float(re.search(r"(\S+) for u =", summary)[1]) < 1e-4
