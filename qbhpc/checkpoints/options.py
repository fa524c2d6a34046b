"""The user's choices for checkpoints."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from qbhpc.runtime.checks import check_number

DEFAULT_INTERVAL = 600.0


@dataclass(frozen=True)
class Checkpoint:
    """Where and when a reduction saves its state. The same call then resumes from there.

    directory: a folder that all ranks can reach. It is made if it is missing.
    interval: the seconds between saves within the long iterations. Each phase also ends with one.
    time_limit: the seconds, from the call, within which it saves and raises `Stopped` if it is not done.
    """

    directory: str | Path
    _: KW_ONLY
    interval: float = DEFAULT_INTERVAL
    time_limit: float | None = None

    def __post_init__(self) -> None:
        check_number("the checkpoint interval", self.interval, 0)
        if self.time_limit is not None:
            check_number("the time limit", self.time_limit, 0)
