"""The arguments for batch jobs."""

import argparse
import re
import time

from qbhpc.checkpoints.options import DEFAULT_INTERVAL, Checkpoint
from qbhpc.runtime.errors import InputError

_STARTED = time.monotonic()


def add_checkpoint_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("batch jobs")
    group.add_argument("--checkpoint", metavar="DIR", help="save the run's state here, and resume from it")
    group.add_argument(
        "--checkpoint-interval",
        type=_seconds,
        metavar="SECONDS",
        help=f"between saves within the long iterations (default: {DEFAULT_INTERVAL:g})",
    )
    group.add_argument(
        "--time-limit", type=_seconds, metavar="TIME", help="save and exit with status 75 by then: seconds, or H:MM:SS"
    )
    group.add_argument("--dry-run", action="store_true", help="check the input and estimate the memory; write nothing")


def checkpoint_options(options: argparse.Namespace) -> Checkpoint | None:
    """The time limit counts from the start of the program, so call this just before the reduction."""
    interval, limit = options.checkpoint_interval, options.time_limit
    if options.checkpoint is None:
        if interval is not None or limit is not None:
            raise InputError("--checkpoint-interval and --time-limit need --checkpoint DIR.")
        return None
    left = None if limit is None else max(limit - (time.monotonic() - _STARTED), 1e-9)
    return Checkpoint(options.checkpoint, interval=interval or DEFAULT_INTERVAL, time_limit=left)


def _seconds(text: str) -> float:
    # Two fields are left out: Slurm reads 10:00 as minutes and seconds, and many people as hours and minutes.
    clock = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]\d):([0-5]\d)", text.strip())
    try:
        fields = zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True) if clock else [(text, 1)]
        seconds = sum(float(field) * unit for field, unit in fields)
    except ValueError:
        seconds = 0.0
    if not 0 < seconds < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a positive number of seconds nor [D-]H:MM:SS")
    return seconds
