"""Public models with a constraint or with zeros in E. scripts/benchmarks/flows.py runs the larger ones."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from support import flows
from support.dense import whole
from support.reference import CONSTRAINED, FEEDTHROUGH, STEADY_OUTPUTS

import qbhpc


def test_the_cavity_has_the_reference_singular_values_and_divergence_free_bases(data):
    with flows.FLOWS["cavity, Re 100"].steady(data) as steady:
        result = qbhpc.balanced_truncation(steady.system, 20)
    assert_allclose(result.singular_values[:20], CONSTRAINED["cavity, Re 100"], rtol=1e-4)
    J = scipy.io.loadmat(data / flows.CAVITY)["J"]
    for basis in map(whole, (result.V, result.W)):
        assert (np.abs(J @ basis).max(axis=0) <= 1e-10 * (abs(J) @ np.abs(basis)).max(axis=0)).all()


@pytest.mark.serial
def test_the_steady_flow_is_found_where_newtons_method_diverges(data):
    with flows.FLOWS["cavity, Re 1000"].steady(data, pressure=True) as steady:
        assert_allclose(steady.y, STEADY_OUTPUTS["cavity, Re 1000"], rtol=1e-6)


def test_the_rail_with_zeros_in_its_mass_matrix_has_the_reference_values_and_feedthrough(data):
    with flows.rail_with_zeros(data) as system:
        result = qbhpc.balanced_truncation(system, 20)
    assert_allclose(result.singular_values[:20], CONSTRAINED["rail with zeros"], rtol=1e-4)
    D = FEEDTHROUGH["rail with zeros"]
    assert_allclose(result.rom.D.ravel(), D, atol=1e-6 * np.abs(D).max())
