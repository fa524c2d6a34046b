"""The Lyapunov call against Bartels-Stewart."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from petsc4py import PETSc
from support import dense as oracle

import qbhpc


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 12), width=st.integers(1, 3), mass=st.booleans(), T=st.booleans())
def test_the_solution_is_the_dense_one(seed, n, width, mass, T):
    dense = oracle.random_system(seed, n, inputs=width, mass=mass)
    Z = oracle.whole(qbhpc.solve_lyapunov(dense.A, dense.B, E=dense.E if mass else None, transposed=T).Z)
    exact = oracle.lyapunov(*((dense.A.T, dense.E.T) if T else (dense.A, dense.E)), dense.B @ dense.B.T)
    assert_allclose(Z @ Z.T, exact, atol=1e-10 * exact.max())


def test_petsc_arguments_keep_their_layout_and_values_and_the_factor_has_low_rank(comm):
    dense = sp.diags([1.0, -2, 1], [-1, 0, 1], (120, 120), format="csr")
    size = (120 if comm.rank == comm.size - 1 else 0, 120)
    mine = dense[: size[0]]
    A = PETSc.Mat().createAIJ((size, size), csr=(mine.indptr, mine.indices, mine.data), comm=comm)
    b = A.createVecLeft()
    b.set(1.0)
    solution = qbhpc.solve_lyapunov(A, b, accuracy=1e-8)
    assert len(solution.rows) == len(solution.Z) == size[0] and (b.array_r == 1).all()
    Z, exact = oracle.whole(solution.Z), oracle.lyapunov(dense.toarray(), np.eye(120), np.ones((120, 120)))
    assert np.abs((Z @ Z.T - exact) / np.sqrt(np.outer(*[np.diag(exact)] * 2))).max() < 1e-8
    assert Z.shape[1] < 25 and solution.report["residual"] < 1e-8
    for item in (A, b):
        item.destroy()


@pytest.mark.parametrize(
    ("A", "B", "error", "cause"),
    [
        (np.diag([-1.0, 1]), [1, 1], qbhpc.NumericalError, "eigenvalue at 1"),
        (-np.eye(2), [1, 1, 1], qbhpc.InputError, "B is"),
        (-np.eye(2), [1, np.nan], qbhpc.InputError, "B has"),
    ],
)
def test_an_equation_without_a_solution_is_refused(A, B, error, cause):
    with pytest.raises(error, match=cause):
        qbhpc.solve_lyapunov(A, B)
