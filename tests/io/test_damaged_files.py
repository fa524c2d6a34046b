"""Cut-off, corrupted and absurd files end in a result or an InputError: no crash, and no large allocation."""

import io
import json
import os
import pickle
import random
import struct
import tracemalloc
import zipfile
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense as oracle
from support import formats as f

import qbhpc
from qbhpc.io.mapping import describe, parse_mapping, split_assignments
from qbhpc.io.reading import reading
from qbhpc.io.sources import open_file

DENSE = oracle.random_system(9, n=3, inputs=2, outputs=1)
SPARSE = {name: sp.csc_matrix(M) if name in "AH" else M for name, M in f.variables_of(DENSE).items()}
STRUCT = {"s": {**{name: SPARSE[name] for name in "ABCDEH"}, "N": f.cell([SPARSE["A"], DENSE.E]), "note": "text"}}
ROUNDS = int(os.environ.get("QBHPC_FUZZ_ROUNDS", "100"))


def export(path, _):
    with DENSE.distributed() as system:
        qbhpc.save_system(system, path, format="hdf5")


# The writer, its variables, the file to damage within a folder, and whether the format has checksums.
SAMPLES = {
    "mat 4": (partial(f.write_mat, format="4"), SPARSE, "", False),
    "mat 6": (f.write_mat, SPARSE, "", False),
    "mat 6 struct": (f.write_mat, STRUCT, "", False),
    "mat 7": (partial(f.write_mat, do_compression=True), STRUCT, "", True),
    "npz": (f.write_npz, SPARSE, "", False),
    "npy": (partial(f.write_folder, write=np.save, pattern="{}.npy"), f.variables_of(DENSE), "A.npy", False),
    "mtx coordinate": (f.write_folder, SPARSE, "A.mtx", False),
    "mtx array": (f.write_folder, SPARSE, "B.mtx", False),
    "petsc": (partial(f.write_folder, write=f.write_petsc, pattern="{}.dat"), SPARSE, "A.dat", False),
    "parallel": (export, None, "", True),
}


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def corrupted(contents, rng):
    data = bytearray(contents)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data))
        word = rng.choice([b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\xff" * 4, bytes(4), b"9999", b"\0\0\1\0"])
        match rng.randrange(4):
            case 0:
                data[at] ^= 1 << rng.randrange(8)
            case 1:
                data[at] = rng.choice([rng.randrange(20), rng.randrange(256)])
            case 2:
                data[at // 4 * 4 : at // 4 * 4 + 4] = word
            case 3:
                data[at : at + rng.randrange(3)] = word * rng.randrange(3)
    return data


@pytest.mark.serial
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_corrupted_file_gives_a_result_or_an_input_error(tmp_path, sample):
    write, variables, member, checksums = SAMPLES[sample]
    write(path := tmp_path / "system", variables)
    with qbhpc.load_system(path) as system:
        intact = f.as_dense(system)
    contents, rng, refused = (path / member).read_bytes(), random.Random(sample), 0
    with little_memory():
        for _ in range(ROUNDS):
            (path / member).write_bytes(corrupted(contents, rng))
            try:
                with qbhpc.load_system(path) as system:
                    if checksums:
                        f.assert_holds(system, intact)
            except qbhpc.InputError:
                refused += 1
    assert refused > ROUNDS / 10


@pytest.mark.serial
@pytest.mark.parametrize("sample", [*SAMPLES, "mat 7.3"])
def test_a_cut_off_file_is_refused(tmp_path, sample):
    write, variables, member, _ = SAMPLES.get(sample, (f.write_mat73, SPARSE, "", False))
    # A MAT-file that ends between two variables is a valid one, so the last variable is one that is needed.
    write(path := tmp_path / "system", variables and dict(reversed(variables.items())))
    contents = (path / member).read_bytes()
    for length in {*np.linspace(0, len(contents) - 2, 40, dtype=int), len(contents) - 8}:
        (path / member).write_bytes(contents[:length])
        with pytest.raises(qbhpc.InputError):
            qbhpc.load_system(path)


def claim_in_mtx(path, n, inputs=1):
    path.mkdir()
    for name, shape in {"A": (n, n), "B": (n, inputs), "C": (1, n)}.items():
        text = f"%%MatrixMarket matrix coordinate real general\n{shape[0]} {shape[1]} 1\n1 1 -1\n"
        (path / f"{name}.mtx").write_text(text)


def claim_in_npz(path, n):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (n, n)})
    with zipfile.ZipFile(path, "w") as archive:
        for name in "ABC":
            archive.writestr(f"{name}.npy", header.getvalue())


def claim_in_mat(path, n):
    f.write_mat(path, {"A": f.cell([1.0]), "B": 1.0, "C": 1.0})
    contents = path.read_bytes()
    path.write_bytes(contents[:160] + struct.pack("<ii", n, 1) + contents[168:])


def claim_in_hdf5(path, n):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name in "ABC":
            file.create_dataset(name, (n, 10), float, chunks=(10, 10))


def claim_in_parallel(path, n):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.attrs.update(format="qbhpc system", format_version=1, states=n, inputs=1, outputs=1, matrices="A B Ct")
        file.create_dataset("A/indptr", (n + 1,), "i8", chunks=(10,))


def claim_in_petsc(path, n):
    path.write_bytes(struct.pack(">4i", 1211216, n, n, n))


@pytest.mark.parametrize(
    "claim",
    [
        claim_in_mtx,
        lambda path, inputs: claim_in_mtx(path, 10, inputs),
        claim_in_npz,
        claim_in_mat,
        claim_in_hdf5,
        claim_in_parallel,
        claim_in_petsc,
    ],
)
def test_an_absurd_size_is_refused_without_allocating_it(shared_path, claim):
    with little_memory(), pytest.raises(qbhpc.InputError, match=r"claims|limit|do not match"):
        f.load_written(shared_path / "system", 2 * 10**9, claim)


class Marker:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.serial
def test_no_pickle_is_loaded(tmp_path):
    marker = Marker(tmp_path / "loaded")
    np.savez(tmp_path / "s.npz", **{**vars(DENSE), "A": f.cell([marker])})
    (tmp_path / "s.pkl").write_bytes(pickle.dumps(marker))
    for name in ("s.npz", "s.pkl"):
        for load in (qbhpc.load_system, qbhpc.load_rom):
            with pytest.raises(qbhpc.InputError, match="is a pickle"):
                load(tmp_path / name)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.serial
def test_an_hdf5_file_cannot_bring_in_the_contents_of_other_files(tmp_path):
    (tmp_path / "other").write_bytes(np.ones(9).tobytes())
    with pytest.importorskip("h5py").File(tmp_path / "s.h5", "w") as file:
        file.update(B=DENSE.B, C=DENSE.C)
        file.create_dataset("A", (3, 3), float, external=[(tmp_path / "other", 0, 72)])
    with pytest.raises(qbhpc.InputError, match="other files"):
        qbhpc.load_system(tmp_path / "s.h5")


@pytest.mark.parametrize(
    ("contents", "cause"),
    [(b"", "empty"), (b"<!DOCTYPE html>", "DOCTYPE"), (b"# Created by Octave 8", "save -v7"), (None, "no such file")],
)
def test_a_file_of_another_kind_is_named_as_such(shared_path, contents, cause):
    with pytest.raises(qbhpc.InputError, match=cause):
        f.load_written(shared_path / "s.mat", contents, lambda path, data: data is None or path.write_bytes(data))


def test_a_newer_parallel_file_is_refused(shared_path):
    export(shared_path / "s.h5", None)
    with f.first_rank() as writes:
        if writes:
            with pytest.importorskip("h5py").File(shared_path / "s.h5", "r+") as file:
                file.attrs["format_version"] = 3
    with pytest.raises(qbhpc.InputError, match=r"version 3.*Upgrade"):
        qbhpc.load_system(shared_path / "s.h5")


@pytest.mark.serial
def test_the_terms_and_the_operating_input_of_the_parallel_format_have_checksums(tmp_path):
    path, u0 = tmp_path / "s.h5", np.array([0.123])
    with qbhpc.QBSystem(A=[[-1.0]], B=[1.0], C=[1.0], terms=["-x**3"]) as system:
        steady = qbhpc.steady_state(system, u0).system
    with steady:
        qbhpc.save_system(steady, path)
    contents = path.read_bytes()
    for old, new in ((b"**3", b"**7"), (u0.tobytes(), (2 * u0).tobytes())):
        assert old in contents
        path.write_bytes(contents.replace(old, new))
        with pytest.raises(qbhpc.InputError, match="damaged"):
            qbhpc.load_system(path)


WRITERS = {
    "MatrixMarket": lambda path: f.write_mtx(path, SPARSE["A"]),
    "Harwell-Boeing": lambda path: scipy.io.hb_write(str(path), SPARSE["A"]),
    "PETSc": lambda path: f.write_petsc(path, DENSE.A, DENSE.C[0]),
    "MAT 4": lambda path: f.write_mat(path, SPARSE, format="4"),
    "MAT 6": lambda path: f.write_mat(path, STRUCT),
}
BYTES = st.binary(max_size=4) | st.sampled_from(
    [b"\xff" * 4, b"\x7f\xff\xff\xff", b"9" * 20, *map(str.encode, "-0\n E(")]
)


@pytest.mark.serial
@pytest.mark.parametrize("kind", WRITERS)
def test_any_edits_of_a_file_give_its_variables_or_an_input_error(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "matrix")
    contents = path.read_bytes()

    @settings(max_examples=ROUNDS // 2)
    @given(st.lists(st.tuples(st.integers(0, len(contents)), st.booleans(), BYTES), min_size=1, max_size=3))
    def check(edits):
        data = bytearray(contents)
        for at, overwrite, piece in edits:
            data[at : at + (len(piece) if overwrite else 1)] = piece
        path.write_bytes(data)
        with suppress(qbhpc.InputError):
            with reading(path):
                variables = open_file(path)[1]
            for read in variables.values():
                read()

    check()


@pytest.fixture(scope="module")
def exported_terms(tmp_path_factory):
    path = tmp_path_factory.mktemp("terms") / "system"
    with qbhpc.QBSystem(A=DENSE.A, B=DENSE.B, C=DENSE.C, terms=[qbhpc.Term("w*sin(x)*u1", w=DENSE.C[0])]) as system:
        qbhpc.save_system(system, path)
    return path


STORED_WORDS = [*"()*/+-<@,0", "s1", "c1", "u1", "s2", "s0", "u0", "u3", "u01", "x", "**", ".T", "exp(", "1e999", "pi"]
STORED_FORMULAS = st.lists(st.sampled_from(STORED_WORDS), max_size=4).map("".join)


@pytest.mark.serial
@settings(max_examples=ROUNDS)
@given(
    st.builds("{}{}".format, st.sampled_from(["", "c1*s1", "c1*s1+", "c1*s1*u1**"]), STORED_FORMULAS)
    | st.sampled_from([None, 1, ["s1"]]),
    st.sampled_from(["label", "label", "label", "", None]),
)
def test_any_stored_formula_gives_a_system_or_an_input_error(exported_terms, formula, label):
    (exported_terms / "terms.txt").write_text(json.dumps([{"formula": formula, "label": label}]))
    with suppress(qbhpc.InputError):
        qbhpc.load_system(exported_terms).destroy()


@pytest.fixture(scope="module")
def many_variables(tmp_path_factory):
    path = tmp_path_factory.mktemp("mapping") / "system.mat"
    others = {"M": DENSE.E, "v": np.ones(3), "cube": np.ones((3, 3, 3)), "cell": f.cell([DENSE.A, "text"])}
    f.write_mat(
        path, {name: SPARSE[name] for name in "ABC"} | others | {"a": 1.0, "note": "text", "no": np.zeros((0, 0))}
    )
    return path


ROLES = [*"ABCDEHNJg", "N1", "x0", "Cp", "constant", "H_entries", "H_last", "H_upper", "damping", "C_velocity"]
EXPRESSIONS = st.sampled_from([*"ABCMva", "cube", "cell", "note", "no", "none", "B.T", "A+M", "M+no", "1", "1e308*M*9"])


@pytest.mark.serial
@settings(max_examples=ROUNDS)
@given(
    st.sampled_from([{}, {"mass": "M", "stiffness": "A"}]),
    st.dictionaries(st.sampled_from([*ROLES, "mass", "stiffness"]), EXPRESSIONS, max_size=2),
)
def test_any_variable_in_any_role_gives_a_system_or_an_input_error(many_variables, start, mapping):
    with suppress(qbhpc.InputError):
        qbhpc.load_system(many_variables, mapping=start | mapping).destroy()


TOKENS = [*"ABs()+-*/.'=, 0\0\n[é", ".T", "1e999", "2.5", "**", "(" * 300, "-" * 450, "lambda", "N1", "1j", "9" * 400]


@pytest.mark.serial
@settings(max_examples=3 * ROUNDS)
@given(st.sampled_from(["A=", "N2=", "A=B", ""]), st.lists(st.sampled_from(TOKENS), max_size=7))
def test_any_mapping_is_refused_or_reads_back_from_its_description(start, tokens):
    parsed = {}
    with suppress(qbhpc.InputError):
        parsed = parse_mapping(split_assignments([start + "".join(tokens)]))
    assert parse_mapping({role: describe(terms) for role, terms in parsed.items()}) == parsed
