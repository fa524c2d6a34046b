"""When to save and when to stop.

A method opens a session and hands it the object that holds its state. The iterations call `pause`
wherever that state is consistent, and `milestone` after a phase. Without a session these do nothing.
"""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Protocol

from qbhpc.checkpoints.options import Checkpoint
from qbhpc.checkpoints.store import Store
from qbhpc.runtime.collective import maximum
from qbhpc.runtime.errors import InputError, Stopped
from qbhpc.runtime.monitor import phase, warn
from qbhpc.runtime.signals import catching_stop_signals, stop_signal
from qbhpc.systems.qbsystem import QBSystem

_CARRY_ON, _SAVE, _TIME_LIMIT, _SIGNAL = range(4)


class Resumable(Protocol):
    def state(self) -> Any:
        """A tree of dicts, lists, JSON scalars and this rank's rows of distributed arrays."""

    def restore(self, state: Any) -> None: ...


class _Session:
    def __init__(self, checkpoint: Checkpoint, store: Store, system: QBSystem, started: float) -> None:
        self.checkpoint, self.store, self.comm = checkpoint, store, system.comm
        self.tracked: dict[str, Resumable] = {}
        with phase("checkpoints"):
            self.loaded = store.load() or {}
        self.started, self.last_save, self.last_pause = started, time.monotonic(), time.monotonic()
        self.longest_stride = self.longest_save = 0.0

    def pause(self, due: bool) -> None:
        now, limit = time.monotonic(), self.checkpoint.time_limit
        self.longest_stride = max(self.longest_stride, now - self.last_pause)
        wish = _SAVE if due or now - self.last_save >= self.checkpoint.interval else _CARRY_ON
        # Strides and states grow as the run goes on, so those seen so far are taken several times over.
        if limit is not None and now - self.started + 2 * self.longest_stride + 4 * self.longest_save > 0.97 * limit:
            wish = _TIME_LIMIT
        decision = maximum(self.comm, _SIGNAL if stop_signal() else wish)
        if decision == _SAVE:
            try:
                self._save()
            except InputError as error:
                warn(f"{error} The run goes on, and the last checkpoint is intact.")
        elif decision != _CARRY_ON:
            self._save()
            self.store.flush()
            reason = "on a signal" if decision == _SIGNAL else "ahead of the time limit"
            raise Stopped(f"saved a checkpoint in {self.store.directory} {reason}. The same command resumes from it.")
        self.last_pause = time.monotonic()

    def _save(self) -> None:
        start = time.monotonic()
        try:
            with phase("checkpoints"):
                self.store.save({**self.loaded, **{name: item.state() for name, item in self.tracked.items()}})
        finally:
            self.last_save = time.monotonic()
            self.longest_save = max(self.longest_save, self.last_save - start)


_session: _Session | None = None


@contextmanager
def checkpointing(system: QBSystem, checkpoint: Checkpoint | None, **options: Any) -> Iterator[None]:
    """`options` are those on which the saved state depends, as JSON values. Collective."""
    global _session
    if checkpoint is None:
        yield
        return
    if not isinstance(checkpoint, Checkpoint):
        raise InputError(f"checkpoint must be a qbhpc.Checkpoint, such as Checkpoint({checkpoint!r}).")
    started = time.monotonic()
    with catching_stop_signals(), closing(Store(checkpoint.directory, system, options)) as store:
        _session = _Session(checkpoint, store, system, started)
        try:
            yield
        finally:
            _session = None


def track(name: str, item: Resumable) -> None:
    """Restore `item` if the checkpoint has a state of that name, and save its state from now on."""
    if _session is not None:
        if name in _session.loaded:
            item.restore(_session.loaded.pop(name))
        _session.tracked[name] = item


def pause() -> None:
    """Save if it is time to, and raise `Stopped` if the run must end. Collective."""
    if _session is not None:
        _session.pause(due=False)


def milestone() -> None:
    """Like `pause`, but always saves."""
    if _session is not None:
        _session.pause(due=True)
