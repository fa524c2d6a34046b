"""Writing files so that a kill or a full disk never damages an earlier one."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qbhpc.runtime.errors import InputError


def check_writable(path: str | Path) -> None:
    """Refuse, before any work is done, a file that could not be written after it."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Name a file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only. Choose another path.")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None


def _is_stream(path: Path) -> bool:
    """Devices and pipes, such as /dev/stdout, must be written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomically(path: str | Path) -> Iterator[Path]:
    """Give a scratch path with the same suffix, which replaces `path` once the block has written it."""
    path = Path(path)
    if _is_stream(path):
        yield path
        return
    target = path.resolve()
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        sync(scratch)
        os.replace(scratch, target)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot write {path}: {reason}. An earlier file of that name is intact.") from None
    finally:
        with suppress(OSError):
            scratch.unlink()
