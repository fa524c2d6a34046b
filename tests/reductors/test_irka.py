"""IRKA against the H2 optimality conditions, and TQB-IRKA against its dense Sylvester equations."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from numpy.testing import assert_allclose
from support import dense as oracle

import qbhpc


def assert_h2_optimal(A, B, C, E, rom, tolerance):
    """Tangential Hermite interpolation at the mirror images of the reduced poles."""
    poles, vectors = la.eig(rom.A)
    assert poles.real.max() < 0
    for s, b, c in zip(-poles, la.solve(vectors, rom.B), (rom.C @ vectors).T, strict=True):
        values = []
        for a, bb, cc, e in ((A, B, C, E), (rom.A, rom.B, rom.C, np.eye(rom.order))):
            v, w = la.solve(s * e - a, bb @ b), la.solve((s * e - a).T, c @ cc)
            values.append((cc @ v, w @ bb, w @ e @ v))
        for exact, ours in zip(*values, strict=True):
            assert oracle.relative_error(ours, exact) < tolerance


def test_irka_meets_the_optimality_conditions_on_the_cd_player_and_tqb_irka_reduces_to_it(data):
    file = scipy.io.loadmat(data / "slicot" / "CDplayer.mat")
    A, B, C = file["A"].toarray(), file["B"], file["C"]
    with qbhpc.QBSystem(A=A, B=B, C=C) as system:
        rom, same = (method(system, 8, accuracy=1e-10).rom for method in (qbhpc.irka, qbhpc.tqb_irka))
    for model in (rom, same):
        assert_h2_optimal(A, B, C, np.eye(120), model, 1e-7)
    assert_allclose(*(np.sort_complex(la.eigvals(model.A)) for model in (rom, same)), rtol=1e-9)


def test_irka_takes_a_mass_matrix_and_tqb_irka_tends_to_it_as_the_scaling_vanishes():
    dense = oracle.random_system(3, 12, inputs=2, outputs=2)
    with dense.distributed() as system:
        roms = qbhpc.irka(system, 3, accuracy=1e-10).rom, qbhpc.tqb_irka(system, 3, scaling=1e-6, accuracy=1e-10).rom
    for rom in roms:
        assert_h2_optimal(dense.A, dense.B, dense.C, dense.E, rom, 1e-7)
        assert rom.H.any()


@pytest.mark.parametrize(
    ("seed", "r", "shift", "scaling", "accuracy"),
    [
        (4, 2, 0.0, 1.0, 1e-10),
        (4, 2, 0.5, 0.4, 1e-10),
        pytest.param(3, 4, 0.0, 1.0, 1e-5, id="whole steps would cycle"),
    ],
)
def test_tqb_irka_ends_on_the_spans_of_its_sylvester_equations(seed, r, shift, scaling, accuracy):
    dense = oracle.random_system(seed, 10, nonlinearity=0.1)
    with dense.distributed() as system:
        result = qbhpc.tqb_irka(system, r, shift=shift, scaling=scaling, accuracy=accuracy)
    rom, A, E = result.rom, dense.A - shift * dense.E, dense.E
    small = rom.A - shift * np.eye(r)

    def right(F):
        return la.solve_sylvester(la.solve(E, A), small.T, -la.solve(E, F))

    def left(G):
        return la.solve_sylvester(la.solve(E.T, A.T), small, -la.solve(E.T, G))

    V, W, H, h = right(dense.B @ rom.B.T), left(dense.C.T @ rom.C), dense.tensor, rom.H.reshape(r, r, r)
    F = np.einsum("kij,ia,jb,cab->kc", H, V, V, h) + (dense.N @ V @ rom.N.transpose(0, 2, 1)).sum(axis=0)
    G = 2 * np.einsum("kij,ia,kc,cab->jb", H, V, W, h) + (dense.N.transpose(0, 2, 1) @ W @ rom.N).sum(axis=0)
    for basis, first, second in ((result.V, V, right(F)), (result.W, W, left(G))):
        assert la.subspace_angles(oracle.whole(basis), first + scaling**2 * second).max() < 100 * accuracy
        assert la.subspace_angles(oracle.whole(basis), first).max() > 1e-3


def test_the_start_is_deterministic():
    with oracle.random_system(4, 10, nonlinearity=0.1).distributed() as system:
        first, second = (qbhpc.tqb_irka(system, 2, accuracy=1e-2) for _ in range(2))
    assert_allclose(first.report["changes"], second.report["changes"], rtol=1e-9)


@pytest.mark.parametrize("method", [qbhpc.irka, qbhpc.tqb_irka])
def test_an_unconverged_iteration_is_an_error_with_advice(method):
    message = r"IRKA did not converge in 2 iter.*\n.*--max-iterations"
    with oracle.random_system(3).distributed() as system, pytest.raises(qbhpc.NumericalError, match=message):
        method(system, 4, accuracy=1e-12, max_iterations=2)


def test_unreachable_states_lower_the_order_with_a_warning():
    with qbhpc.QBSystem(A=-np.diag([1.0, 2]), B=[1, 0], C=[1, 1]) as system:
        result = qbhpc.tqb_irka(system, 2)
    assert_allclose(result.rom.A, [[-1]])
    assert "the order is 1, not 2" in result.report["warnings"][0]
