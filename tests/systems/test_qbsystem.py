"""Systems from the objects that users hold."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc
from support import dense as oracle
from support import formats as f

import qbhpc

DENSE = oracle.random_system(11, n=6)
LINEAR = {name: getattr(DENSE, name) for name in "ABC"}


def split(size, comm, kind):
    """This rank's number of rows: all on the first, all on the last, or uneven with a gap."""
    ends = {"first": [size] * comm.size, "last": [0] * comm.size, "uneven": [min(2, size)] * comm.size}[kind]
    return int(np.diff([0, *ends[:-1], size])[comm.rank])


@pytest.fixture
def mat(comm):
    made = []

    def make(array, layout="uneven", kind="aij", block=1, comm=comm):
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes([(split(size, comm, layout), size) for size in array.shape], bsize=block)
        matrix.setType(kind)
        matrix.setUp()
        if kind == "sbaij":
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        for row in range(*matrix.getOwnershipRange()):
            matrix.setValues([row], np.arange(array.shape[1], dtype=PETSc.IntType), array[row])
        matrix.assemble()
        made.append(matrix)
        return matrix

    yield make
    for matrix in made:
        matrix.destroy()


def assert_reduces_as(system, dense):
    exact = oracle.singular_values(dense, *oracle.truncated_gramians(dense))
    assert_allclose(qbhpc.balanced_truncation(system, 2).singular_values[:2], exact[:2], rtol=1e-4)


@pytest.mark.parametrize(("own", "other"), [("first", "last"), ("last", "uneven"), ("uneven", "first")])
def test_mats_in_any_row_layouts_follow_that_of_a(mat, own, other):
    A, parts = mat(DENSE.A, own), {name: mat(getattr(DENSE, name), other) for name in "BCDEH"}
    with qbhpc.QBSystem(A=A, **parts, N=[mat(N, other) for N in DENSE.N]) as system:
        assert system.rows == range(*A.getOwnershipRange())
        f.assert_holds(system, DENSE)
        assert_reduces_as(system, DENSE)


@pytest.mark.parametrize(("kind", "block"), [("dense", 1), ("baij", 2), ("sbaij", 1), ("sbaij", 2)])
def test_other_types_of_mat_are_read_and_left_as_they_are(mat, kind, block):
    dense = replace(DENSE, A=DENSE.A + DENSE.A.T, E=DENSE.E + DENSE.E.T)
    A, E = (mat(matrix, "uneven", kind, block) for matrix in (dense.A, dense.E))
    before = (A.getType(), A.norm())
    with qbhpc.QBSystem(**{**vars(dense), "A": A, "E": E}) as system:
        f.assert_holds(system, dense)
    assert (A.getType(), A.norm()) == before


def test_vecs_serve_as_b_and_c(comm, mat):
    dense = oracle.random_system(12, 6, 1, 1)
    B, C = (PETSc.Vec().createMPI((split(6, comm, layout), 6), comm=comm) for layout in ("last", "first"))
    for vector, array in ((B, dense.B), (C, dense.C)):
        vector.array[:] = array.ravel()[slice(*vector.getOwnershipRange())]
    with qbhpc.QBSystem(**{**vars(dense), "A": mat(dense.A), "B": B, "C": C, "N": dense.N[0]}) as system:
        B.destroy(), C.destroy()
        f.assert_holds(system, dense)


def test_systems_on_separate_communicators_do_not_meet(comm, mat):
    half = comm.Split(comm.rank % 2)
    dense = oracle.random_system(comm.rank % 2, n=6)
    with qbhpc.QBSystem(**{**vars(dense), "A": mat(dense.A, comm=half)}) as system:
        assert system.comm.size == half.size
        assert_reduces_as(system, dense)
    if comm.size > 1:
        with pytest.raises(qbhpc.InputError, match=r"E must be .* on the same communicator"):
            qbhpc.QBSystem(**LINEAR, E=mat(DENSE.E, comm=half))


def test_the_system_and_the_callers_objects_are_independent(mat):
    unsorted = sp.csr_matrix(([1.0, 2.0, 3.0], [3, 0, 3], [0, 3, 3, 3, 3, 3, 3]), shape=(6, 6))
    given = copy.deepcopy({"B": DENSE.B, "C": sp.lil_matrix(DENSE.C), "H": sp.coo_matrix(DENSE.H), "N": [unsorted]})
    A, expected = mat(DENSE.A), replace(DENSE, N=np.array([unsorted.toarray(), np.zeros((6, 6))]))
    before = A.getValuesCSR()
    with qbhpc.QBSystem(A=A, E=DENSE.E, D=DENSE.D, **given) as system:
        qbhpc.balanced_truncation(system, 2, shift=0.5)
        assert_array_equal(A.getValuesCSR()[2], before[2])
        assert_array_equal(given["B"], DENSE.B)
        assert_array_equal(given["H"].toarray(), DENSE.H)
        assert given["N"][0].indices.tolist() == [3, 0, 3]
        A.scale(2)
        given["B"] *= 2
        given["H"].data *= 2
        f.assert_holds(system, expected)
    assert A.norm() == pytest.approx(2 * np.linalg.norm(DENSE.A))


@pytest.mark.parametrize("shares", ["replicated", "last rank", "interleaved"])
def test_repeated_and_unsymmetric_entries_of_h_add_up_wherever_they_are_given(comm, shares):
    half = f.entry_list(DENSE, 0) * [1, 1, 1, 0.5]
    table = np.vstack([half, half[:, [0, 2, 1, 3]]])
    last = table if comm.rank == comm.size - 1 else table[:0]
    mine = {"replicated": table, "last rank": last, "interleaved": table[comm.rank :: comm.size]}[shares]
    H = qbhpc.Hessian.from_entries(*mine.T, replicated=shares == "replicated")
    with qbhpc.QBSystem(**{**vars(DENSE), "H": H}) as system:
        f.assert_holds(system, DENSE, rtol=1e-15)


def entries(*arrays):
    return qbhpc.Hessian.from_entries(*arrays, replicated=True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": np.ones((2, 3))}, "A is 2 × 3"),
        ({"A": np.ones((0, 0))}, "not empty"),
        ({"A": "text"}, "A is not a matrix"),
        ({"A": [[1, 2], [3]]}, "A is not a matrix"),
        ({"A": None}, "A is not a matrix"),
        ({"A": 1j * DENSE.A}, "A has complex"),
        ({"A": PETSc.Mat()}, "A must be an existing"),
        ({"B": np.zeros(6)}, "B is zero"),
        ({"B": np.ones(5)}, "B is a vector of length 5"),
        ({"B": np.ones((6, 0))}, "not be empty"),
        ({"C": sp.csr_matrix((1, 6))}, "C is zero"),
        ({"C": np.ones((6, 2))}, "C is 6 × 2"),
        ({"C": np.ones((1, 1, 6))}, "C has 3 dimensions"),
        ({"D": np.ones((2, 3))}, "D is 2 × 3"),
        ({"E": np.eye(5)}, "E is 5 × 5"),
        ({"E": sp.identity(6) * np.inf}, "E has entries that are NaN or infinite"),
        ({"N": [DENSE.A] * 3}, "N has 3 matrices"),
        ({"N": [None, np.eye(2)]}, "N2 is 2 × 2"),
        ({"N": 3.0}, "N must be"),
        ({"H": np.ones((6, 6))}, "6 × 36"),
        ({"H": entries([0], [0], [6], [1.0])}, "j = 6"),
        ({"H": entries([-1], [0], [0], [1.0])}, "row = -1"),
        ({"H": entries([0], [0.5], [0], [1.0])}, "not a whole number"),
        ({"H": entries([0, 1], [0], [0], [1.0])}, "same length"),
        ({"H": entries([0], [0], [0], [np.nan])}, "H has entries that are NaN"),
        ({"shift": np.nan}, "shift"),
    ],
)
def test_a_bad_argument_is_named(change, cause):
    with pytest.raises(qbhpc.InputError, match=cause):
        qbhpc.QBSystem(**{**LINEAR, **change})


def test_a_nan_in_the_last_row_alone_is_refused_on_every_rank(mat):
    A = DENSE.A.copy()
    A[-1, -1] = np.nan
    with pytest.raises(qbhpc.InputError, match="A has entries that are NaN"):
        qbhpc.QBSystem(**{**LINEAR, "A": mat(A)})


def test_mats_without_readable_entries_are_refused(comm):
    unassembled = PETSc.Mat().createAIJ(6, comm=comm).setUp()
    shell = PETSc.Mat().createPython(6, object(), comm=comm).setUp()
    shell.assemble()
    for E, cause in ((unassembled, "E is not assembled"), (shell, "cannot be read")):
        with pytest.raises(qbhpc.InputError, match=cause):
            qbhpc.QBSystem(**LINEAR, E=E)
        E.destroy()


def test_ranks_that_disagree_are_refused(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    for change, cause in (
        ({"B": DENSE.B + comm.rank}, "B differs between ranks"),
        ({"H": entries([0], [0], [0], [1.0 + comm.rank])}, "differ between ranks"),
        ({"H": qbhpc.Hessian.from_entries([0], [0], [0], [1.0])}, "replicated=True"),
        ({"E": DENSE.E if comm.rank == 0 else None}, "E is given differently"),
        ({"N": [DENSE.A] * (comm.rank == 0)}, "N is given differently"),
    ):
        with pytest.raises(qbhpc.InputError, match=cause):
            qbhpc.QBSystem(**{**LINEAR, **change})


def test_b_and_c_may_be_lists_of_vecs(comm):
    dense, vectors = oracle.random_system(1), []
    for column in (*dense.B.T, *dense.C):
        vectors.append(PETSc.Vec().createMPI(len(column), comm=comm))
        vectors[-1].array[:] = column[slice(*vectors[-1].getOwnershipRange())]
    with qbhpc.QBSystem(A=dense.A, B=vectors[:2], C=vectors[2:]) as system:
        gathered = oracle.Gathered(system)
    assert (gathered.B == dense.B).all() and (gathered.C == dense.C).all()
    for vector in vectors:
        vector.destroy()
