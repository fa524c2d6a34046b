"""Moment matching against the transfer functions of dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import dense as oracle

import qbhpc


class Transfer:
    """G₁(s) b and the symmetric G₂(s₁, s₂) (b ⊗ b) of a dense system or a reduced model."""

    def __init__(self, model):
        self.model, self.E = model, getattr(model, "E", np.eye(len(model.A)))

    def state(self, s, rhs):
        return np.linalg.solve(s * self.E - self.model.A, rhs)

    def first(self, s):
        return self.model.C @ self.state(s, self.model.B)

    def second(self, s1, s2, b):
        x, y = (self.state(s, self.model.B @ b) for s in (s1, s2))
        source = self.model.H @ (np.kron(x, y) + np.kron(y, x)) + b @ (self.model.N @ (x + y))
        return self.model.C @ self.state(s1 + s2, source / 2)

    def second_slope(self, s, b):
        """By Cauchy's formula, which shares no algebra with the bases."""
        circle = np.exp(2j * np.pi * np.arange(16) / 16)
        return np.mean([self.second(s + 0.01 * z, s, b) / (0.01 * z) for z in circle], axis=0)


def reported_points(result):
    return [complex(*pair) for pair in result.report["points"]]


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), two_sided=st.booleans(), inputs=st.integers(1, 3), outputs=st.integers(1, 2))
def test_both_transfer_functions_are_interpolated_and_two_sided_the_derivative_too(seed, two_sided, inputs, outputs):
    dense = oracle.random_system(seed, 14, inputs, outputs)
    with dense.distributed() as system:
        result = qbhpc.moment_matching(system, two_sided=two_sided, points=[1.5, 2 + 3j])
    assert result.rom.order == 6 and reported_points(result) == [1.5, 2 + 3j, 2 - 3j]
    full, reduced = Transfer(dense), Transfer(result.rom)
    for s in reported_points(result):
        U, _, Vh = np.linalg.svd(full.first(s))
        b, c = Vh[0].conj(), U[:, 0].conj()
        assert_allclose(reduced.first(s) @ b, full.first(s) @ b, rtol=1e-8)
        assert_allclose(reduced.second(s, s, b), full.second(s, s, b), rtol=1e-8)
        pairs = [(c @ G.first(2 * s), c @ G.second_slope(s, b)) for G in (reduced, full)]
        for ours, theirs in zip(*pairs, strict=True):
            assert np.allclose(ours, theirs, rtol=1e-6, atol=0) == two_sided


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_the_default_points_and_directions_are_irkas_and_the_true_system_is_interpolated(shift):
    dense = oracle.random_system(3, 12, inputs=2, outputs=2)
    with dense.distributed() as system:
        linear = qbhpc.irka(system, 3, shift=shift, accuracy=1e-10).rom
        result = qbhpc.moment_matching(system, 6, shift=shift, accuracy=1e-10)
    poles, vectors = np.linalg.eig(linear.A)
    assert_allclose(np.sort_complex(reported_points(result)), np.sort_complex(2 * shift - poles), rtol=1e-8)
    full, reduced = Transfer(dense), Transfer(result.rom)
    for s, b, c in zip(2 * shift - poles, np.linalg.solve(vectors, linear.B), (linear.C @ vectors).T, strict=True):
        assert_allclose(reduced.second(s, s, b), full.second(s, s, b), rtol=1e-7)
        assert_allclose(c @ reduced.second_slope(s, b), c @ full.second_slope(s, b), rtol=1e-6)


def test_a_linear_system_keeps_the_order_and_is_matched_at_twice_the_points_too():
    dense = oracle.random_system(4, inputs=1, outputs=1, nonlinearity=0)
    with dense.distributed() as system:
        rom = qbhpc.moment_matching(system, two_sided=False, points=[1, 3]).rom
    assert_allclose(*([Transfer(model).first(s) for s in (1, 2, 3, 6)] for model in (rom, dense)), rtol=1e-9)


def test_bases_of_unequal_rank_still_interpolate():
    dense = oracle.random_system(5, inputs=1, outputs=1)
    # With this N, the second vector for the point 1 is the first vector for the point 2.
    dense.H[:], dense.N[0] = 0, dense.B @ np.ones((1, 9))
    with dense.distributed() as system:
        uneven = qbhpc.moment_matching(system, points=[1, 2, 7]).rom
    assert uneven.order == 6
    for s in (1, 2, 7):
        assert_allclose(*(Transfer(model).second_slope(s, np.ones(1)) for model in (uneven, dense)), rtol=1e-7)


def test_a_system_smaller_than_the_order_is_kept_whole_with_a_warning():
    dense = oracle.random_system(6, n=2)
    with dense.distributed() as system:
        result = qbhpc.moment_matching(system, 8)
    assert "the order is 2, not 8" in result.report["warnings"][0]
    assert_allclose(Transfer(result.rom).first(1j), Transfer(dense).first(1j), rtol=1e-10)


def test_an_unstable_model_of_a_stable_system_is_flagged():
    with qbhpc.QBSystem(A=40 * np.eye(3, k=1) - np.eye(3), B=[0, 0, 1], C=[1, 1, 1]) as system:
        result = qbhpc.moment_matching(system, two_sided=False, points=[20])
    assert np.linalg.eigvals(result.rom.A).real.max() > 0
    assert not result.report["stable"] and "not stable" in result.report["warnings"][0]


def test_points_from_an_unconverged_irka_come_with_a_warning():
    with oracle.random_system(3, 12).distributed() as system:
        report = qbhpc.moment_matching(system, 6, max_iterations=1).report
    assert not report["irka"]["converged"] and "IRKA did not converge" in report["warnings"][0]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"order": 3}, qbhpc.InputError, "even"),
        ({"order": 2, "points": [1j]}, qbhpc.InputError, "make the order 4"),
        ({"points": [1, 1]}, qbhpc.InputError, "twice"),
        ({"points": []}, qbhpc.InputError, "list of finite"),
        ({"points": [np.nan]}, qbhpc.InputError, "list of finite"),
        ({"points": [1], "shift": 1}, qbhpc.InputError, "shift"),
        ({"points": [-1.5]}, qbhpc.NumericalError, "-3 is an eigenvalue"),
    ],
)
def test_bad_points_are_named(options, error, cause):
    system = qbhpc.QBSystem(A=-np.diag([1.0, 2, 3]), B=np.ones(3), C=np.ones(3))
    with system, pytest.raises(error, match=cause):
        qbhpc.moment_matching(system, **options)
