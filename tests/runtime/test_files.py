"""A failed write never damages an earlier file."""

import errno

import pytest

import qbhpc
from qbhpc.runtime.files import atomically

pytestmark = pytest.mark.serial


def test_a_full_disk_leaves_the_earlier_file_and_no_scratch(tmp_path):
    path = tmp_path / "rom.npz"
    path.write_text("earlier")
    with pytest.raises(qbhpc.InputError, match="No space left"), atomically(path) as scratch:
        scratch.write_text("half of the lat")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [(item.name, item.read_text()) for item in tmp_path.iterdir()] == [("rom.npz", "earlier")]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("target")
    with atomically(tmp_path / "link") as scratch:
        scratch.write_text("new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_text() == "new"
