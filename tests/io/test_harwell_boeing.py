"""Harwell-Boeing files as SciPy and as Fortran write them."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import dense as oracle
from support import formats as f

import qbhpc
from qbhpc.io.sources import read_matrix

pytestmark = pytest.mark.serial
# With a right-hand side, fields that touch, a scale factor, and an exponent of three digits.
SYMMETRIC = """\
PK beam                                                                 BEAM
             5             1             1             2             1
RSA                        3             3             4             0
(4I1)           (4I1)           (1P,3D10.3)         (3F5.1)
F                          1             0
1345
1323
-2.000D+00-1.500D-01 3.000-100
-4.250D+01
  1.0  2.0  3.0
"""


def test_a_folder_written_by_scipy_is_read(tmp_path):
    dense = oracle.random_system(4, n=5)
    variables = f.variables_of(dense)
    square = {name: sp.csc_matrix(variables.pop(name)) for name in ("A", "E", "N1")}
    f.write_folder(tmp_path, variables)
    f.write_folder(tmp_path, square, lambda path, matrix: scipy.io.hb_write(str(path), matrix), "{}.rua")
    with qbhpc.load_system(tmp_path) as system:
        f.assert_holds(system, dense, rtol=1e-15)


def test_a_symmetric_file_in_fixed_fields_is_read(tmp_path):
    (tmp_path / "A.rsa.gz").write_bytes(gzip.compress(SYMMETRIC.encode()))
    expected = np.array([[-2, 0, -0.15], [0, 3e-100, 0], [-0.15, 0, -42.5]])
    assert_array_equal(read_matrix(tmp_path / "A.rsa.gz").toarray(), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SYMMETRIC.replace("RSA", "PSA"), "type is PSA"),
        (SYMMETRIC.replace("RSA", "RSE"), "assembled"),
        (SYMMETRIC.replace("3D10.3", "3F10.3"), "formats"),
        (SYMMETRIC.replace("1323", "1324"), "outside the matrix"),
        (SYMMETRIC.partition("D+01")[0], "cut off in line 9"),
        (SYMMETRIC.partition("-4.25")[0], "3 numbers where the header promises 4"),
    ],
)
def test_another_kind_or_a_damaged_file_is_refused(tmp_path, text, cause):
    (tmp_path / "A.rsa").write_text(text)
    with pytest.raises(qbhpc.InputError, match=cause):
        read_matrix(tmp_path / "A.rsa")
