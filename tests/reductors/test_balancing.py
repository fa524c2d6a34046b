"""Balanced truncation against a dense Kronecker-product oracle."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import dense as oracle

import qbhpc

pytestmark = pytest.mark.mpi


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 11),
    inputs=st.integers(1, 3),
    outputs=st.integers(1, 3),
    shift=st.sampled_from([0.0, 0.7]),
    scaling=st.sampled_from([1.0, 0.1, 5.0]),
)
def test_singular_values_match_the_oracle(seed, n, inputs, outputs, shift, scaling):
    dense, order = oracle.random_system(seed, n, inputs, outputs), (n + 1) // 2
    with dense.distributed() as system:
        result = qbhpc.balanced_truncation(system, order, shift=shift, scaling=scaling, accuracy=1e-8)
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense, shift, scaling))
    assert_allclose(result.singular_values[:order], exact[:order], rtol=1e-8)


def test_the_bases_balance_the_gramians_and_the_model_is_the_projection_of_the_unshifted_system():
    dense = oracle.random_system(1)
    with dense.distributed() as system:
        result = qbhpc.balanced_truncation(system, 4, shift=0.3, accuracy=1e-10)
    V, W, rom = oracle.whole(result.V), oracle.whole(result.W), result.rom
    P, Q = oracle.truncated_gramians(dense, shift=0.3)
    sigma = np.diag(result.singular_values[:4])
    assert_allclose(W.T @ dense.E @ V, np.eye(4), atol=1e-12)
    assert_allclose(W.T @ dense.E @ P @ dense.E.T @ W, sigma, atol=1e-8 * sigma[0, 0])
    assert_allclose(V.T @ dense.E.T @ Q @ dense.E @ V, sigma, atol=1e-8 * sigma[0, 0])
    expected = {
        "A": W.T @ dense.A @ V,
        "H": W.T @ dense.tensor.reshape(9, 81) @ np.kron(V, V),
        "N": W.T @ dense.N @ V,
        "B": W.T @ dense.B,
        "C": dense.C @ V,
        "D": dense.D,
    }
    for name, matrix in expected.items():
        assert_allclose(getattr(rom, name), matrix, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("missing", ["H", "N", "HN"])
def test_bilinear_quadratic_and_linear_systems_are_special_cases(missing):
    dense = oracle.random_system(2)
    with qbhpc.QBSystem(**{name: M for name, M in vars(dense).items() if name not in missing}) as system:
        result = qbhpc.balanced_truncation(system, 5)
    for name in missing:
        getattr(dense, name)[:] = 0
        assert not getattr(result.rom, name).any()
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense))
    assert_allclose(result.singular_values[:5], exact[:5], rtol=1e-4)


def test_tol_keeps_the_singular_values_above_it():
    dense = oracle.random_system(3)
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense))
    with dense.distributed() as system:
        result = qbhpc.balanced_truncation(system, tol=np.sqrt(exact[3] * exact[4]) / exact[0])
    assert result.rom.order == 4


def test_every_rank_has_the_same_model_and_a_report_in_strict_json(comm):
    with oracle.random_system(4).distributed() as system:
        result = qbhpc.balanced_truncation(system, 3)
    assert len(set(comm.allgather((result.rom.H.tobytes(), json.dumps(result.report, allow_nan=False))))) == 1
    assert result.report["ranks"] == comm.size
    assert result.report["spectral_abscissa"] == pytest.approx(np.linalg.eigvals(result.rom.A).real.max())
    residuals = [cycle["residual"] for cycle in result.report["equations"]["P1"]["history"]]
    assert residuals[-1] < 1e-10 < residuals[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 0}, "order"),
        ({"order": 2.5}, "order"),
        ({"order": 2, "tol": 0.1}, "not both"),
        ({"tol": 1.5}, "tolerance"),
        ({"scaling": -1}, "scaling"),
        ({"shift": float("nan")}, "shift"),
        ({"accuracy": 0}, "accuracy"),
        ({"solver": qbhpc.SolverOptions(groups=99)}, "groups"),
    ],
)
def test_bad_options_are_named(options, cause):
    with oracle.random_system(5).distributed() as system, pytest.raises(qbhpc.InputError, match=cause):
        qbhpc.balanced_truncation(system, **options)
