"""Systems from callbacks, against the dense ones that the callbacks evaluate."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose
from petsc4py import PETSc
from support import dense as oracle
from support import unlifted
from support.terms import right_hand_side

import qbhpc
from qbhpc.linalg.colouring import column_colours
from qbhpc.linalg.layout import RowLayout


@pytest.mark.mpi
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 6), unit=st.sampled_from([1, 1e-9]))
def test_every_part_of_a_quadratic_is_found_however_weak(seed, n, unit):
    dense, rng = oracle.random_system(seed, n, nonlinearity=unit), np.random.default_rng(seed)
    (constant, square, product, x), u = rng.standard_normal((4, n)), rng.standard_normal(2)

    def rhs(x, u):
        forcing = dense.B @ u + constant + square * u[0] ** 2 + product * u[0] * u[1]
        return dense.A @ x + dense.tensor @ x @ x + u @ (dense.N @ x) + forcing

    def jacobian(x, u):
        return dense.A + 2 * dense.tensor @ x + np.tensordot(u, dense.N, 1)

    with qbhpc.from_callbacks(rhs, jacobian, x0=np.ones(n), inputs=2, C=dense.C, E=dense.E) as system:
        assert_allclose(right_hand_side(system, x / unit, u), rhs(x / unit, u), atol=1e-12 / unit)


def test_petsc_callbacks_give_the_built_in_burgers_model_from_a_few_jacobians(comm):
    n, calls = 40, []
    x0 = PETSc.Vec().createMPI(((n - 3, 3, 0, 0, 0)[comm.rank] if comm.size > 1 else n, n), comm=comm)
    result, own, matrices = x0.duplicate(), slice(*x0.getOwnershipRange()), []

    def rhs(x, u):
        result.array[:] = unlifted.burgers(oracle.whole(x.array_r), u)[own]
        return result

    def jacobian(x, u):
        x = oracle.whole(x.array_r)
        calls.append(x)
        # Central differences are exact for a quadratic.
        columns = [unlifted.burgers(x + h, u) - unlifted.burgers(x - h, u) for h in np.eye(n)]
        rows, size = sp.csr_matrix(np.transpose(columns)[own] / 2), (x0.getLocalSize(), n)
        matrices.append(PETSc.Mat().createAIJ((size, size), csr=(rows.indptr, rows.indices, rows.data), comm=comm))
        return matrices[-1]

    with qbhpc.builtin_model("burgers", grid=n, dim=1) as built_in:
        C, exact = oracle.Gathered(built_in).C, qbhpc.balanced_truncation(built_in, 6).singular_values
    with qbhpc.from_callbacks(rhs, jacobian, x0=x0, inputs=1, C=C) as system:
        assert system.rows == range(own.start, own.stop)
        assert_allclose(qbhpc.balanced_truncation(system, 6).singular_values[:6], exact[:6], rtol=2e-4)
    assert len(calls) <= 10
    for item in (x0, result, *matrices):
        item.destroy()


@pytest.mark.parametrize(
    ("function", "slope", "cause"),
    [
        (lambda x: 1e-9 * x**3, lambda x: 3e-9 * x**2, "not quadratic"),
        (lambda x: x * np.abs(x), lambda x: 2 * np.abs(x), "not quadratic"),
        (np.tanh, lambda x: 1 - np.tanh(x) ** 2, "not quadratic"),
        (np.square, lambda x: x, "not its derivative"),
        (np.square, lambda x: np.full(4, np.nan), "the result of jacobian has entries that are NaN"),
    ],
)
def test_what_is_not_quadratic_is_refused(function, slope, cause):
    with pytest.raises(qbhpc.InputError, match=cause):
        qbhpc.from_callbacks(
            lambda x, u: function(x) - x + u, lambda x, u: np.diag(slope(x) - 1), x0=np.zeros(4), inputs=1, C=np.ones(4)
        )


@pytest.mark.mpi
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 30))
def test_no_row_has_two_columns_of_one_colour(seed, n):
    matrix, layout = sp.random(n, n, 0.15, "csr", random_state=seed), RowLayout.even(n, MPI.COMM_WORLD)
    colours = oracle.whole(column_colours(layout, matrix[layout.rows]))
    assert ((colours < 0) == (matrix.getnnz(axis=0) == 0)).all()
    assert all(len(set(colours[row.indices])) == row.nnz for row in matrix)
