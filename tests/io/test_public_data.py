"""Benchmarks and format samples as they are published."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from petsc4py import PETSc
from support import formats as f
from support.dense import Gathered
from support.reference import COMPUTED

import qbhpc
from qbhpc.io.sources import open_file, read_matrix


def assert_same_system(first, second, rtol):
    a, b = Gathered(first), Gathered(second)
    x, u = np.random.default_rng(0).standard_normal(first.n), np.arange(1.0, first.inputs + 1)
    assert_allclose(a.rhs(x, u), b.rhs(x, u), rtol=0, atol=rtol * abs(b.rhs(x, u)).max())
    for name in "BCD":
        assert_allclose(getattr(a, name), getattr(b, name), rtol=rtol)
    masses = [x if M is None else M @ x for M in (a.E, b.E)]
    assert_allclose(*masses, rtol=0, atol=rtol * abs(masses[1]).max())


@pytest.mark.parametrize("name", ["building", "CDplayer", "heat-cont"])
def test_slicot_models_have_their_published_hankel_singular_values(data, name):
    published = np.sort(scipy.io.loadmat(data / "slicot" / f"{name}.mat")["hsv"].ravel())[::-1][:10]
    published = published[published > 1e-8 * published[0]]
    with qbhpc.load_system(data / "slicot" / f"{name}.mat") as system:
        sigma = qbhpc.balanced_truncation(system, len(published)).singular_values
    assert_allclose(sigma[: len(published)], published, rtol=1e-4)


@pytest.mark.parametrize(
    ("path", "mapping", "twin", "warned"),
    [
        ("rail/rail_1357_c60", None, "rail/rail_1357.mat", []),
        ("slicot/building-mtx", None, "slicot/building.mat", []),
        ("fhn-1536-as-published", {"constant": "K"}, "fhn-1536", []),
        (
            "navier-stokes/drivencavity__mats_NV722_Re1.mat",
            {"E": "M", "C": "Cv", "A": "-(A+L1+L2)", "H": "-H"},
            "navier-stokes/cavity-722-unconstrained",
            ["fv", "J"],
        ),
    ],
)
def test_a_published_model_equals_its_twin(data, path, mapping, twin, warned):
    with f.logged() as lines, qbhpc.load_system(data / path, mapping=mapping) as a, qbhpc.load_system(data / twin) as b:
        assert_same_system(a, b, 1e-14)
    assert [line.split()[1] for line in lines if line.startswith("WARNING")] == warned
    assert any("constraint J is not enforced" in line for line in lines) == ("J" in warned)


@pytest.mark.serial
def test_the_rail_in_matrix_market_has_the_reference_singular_values(data):
    with qbhpc.load_system(data / "rail/rail_1357_c60.A") as system:
        sigma = qbhpc.balanced_truncation(system, 12).singular_values
    assert_allclose(sigma[:12], COMPUTED["data/rail/rail_1357.mat"], rtol=1e-4)


def test_an_unmapped_constant_term_is_warned_of(data):
    with f.logged() as lines, qbhpc.load_system(data / "fhn-1536-as-published") as system:
        assert system.inputs == 1
    assert "WARNING K is ignored" in lines[1]


def test_a_second_order_model_is_refused_with_what_it_has_and_lacks(data):
    with pytest.raises(qbhpc.InputError, match=r"has B, C, M, K, D, but no A.*needs A, B and C.*second-order"):
        qbhpc.load_system(data / "refuse/LF10.mat")


def test_a_singular_mass_matrix_is_named(data):
    with qbhpc.load_system(data / "refuse/peec.mat") as system, pytest.raises(qbhpc.InputError, match="E is singular"):
        qbhpc.balanced_truncation(system, 5)


def dense(value):
    return value.toarray() if sp.issparse(value) else value


@pytest.mark.serial
def test_every_matrix_market_sample_has_its_values(data):
    folder = data / "formats/mtx"
    twins = {"nist_ex1_freeformat.mtx": "nist_ex1.mtx"}
    stated = {"windows_newlines.mtx": np.eye(3), "vector_array.mtx": [[101], [202], [0], [404]]}
    for path in folder.iterdir():
        twin = path.with_name(twins.get(path.name, f"{path.stem}_general.mtx"))
        expected = stated[path.name] if path.name in stated else scipy.io.mmread(str(twin if twin.exists() else path))
        assert_array_equal(dense(read_matrix(path)), dense(expected), err_msg=path.name)


def assert_same_value(value, expected):
    if isinstance(value, list):
        assert len(value) == expected.size
        for item, other in zip(value, expected.ravel(), strict=True):
            if not isinstance(item, list | None):
                assert_same_value(item, other)
    elif isinstance(value, str):
        assert value == "\n".join(expected.ravel())
    else:
        assert value.shape == expected.shape
        assert_array_equal(dense(value), dense(expected))


def assert_read_as_by_scipy(path, twin):
    expected, compared = scipy.io.loadmat(twin), 0
    for name, read in open_file(path)[1].items():
        first, *fields = name.split(".")
        value, other = read(), expected[first]
        if value is not None:
            for field in fields:
                other = other[field].item()
            assert_same_value(value, other)
            compared += 1
    return compared


@pytest.mark.serial
def test_every_version_of_mat_file_has_the_same_values(data):
    folder = data / "formats/mat"
    for twin in (folder / "v6").iterdir():
        counts = {assert_read_as_by_scipy(folder / version / twin.name, twin) for version in ("v6", "v7", "v7.3")}
        assert len(counts) == 1 and counts.pop() > 0, twin.name
    matrix, sparse = (read_matrix(path) for path in sorted((folder / "v4").iterdir()))
    assert_array_equal(matrix, [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])
    assert_array_equal(sparse.toarray(), matrix)


@pytest.mark.serial
def test_the_checks_before_scipy_pass_the_files_of_many_matlab_versions():
    paths = list((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("test*_[4-8].*.mat"))
    if not paths:
        pytest.skip("this SciPy comes without its sample files")
    assert sum(assert_read_as_by_scipy(path, path) for path in paths if "hdf5" not in path.name) > 50


@pytest.mark.serial
def test_petsc_samples_are_read_as_petsc_reads_them_whatever_their_index_width(data):
    width = 8 * np.dtype(PETSc.IntType).itemsize
    for path in (data / "formats/petsc").iterdir():
        if path.suffix == ".mat":
            twin = open_file(path.with_name("tiny_system"))[1]["object1"]()
            assert_array_equal(dense(open_file(path)[1]["A"]()), dense(twin))
            continue
        twin = path.with_name(path.name.replace("int64", "int32"))
        if width == 32:
            viewer = PETSc.Viewer().createBinary(str(twin), comm=PETSc.COMM_SELF)
            # The twins end with vectors that spell out their own number types.
            for read in list(open_file(path)[1].values())[: None if twin == path else 2]:
                value = read()
                thing = (PETSc.Mat() if sp.issparse(value) else PETSc.Vec()).create(PETSc.COMM_SELF).load(viewer)
                assert_array_equal(dense(value), thing[:, :] if sp.issparse(value) else thing.array)
                thing.destroy()
            viewer.destroy()
