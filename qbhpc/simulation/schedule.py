"""What an integrator must know of the input beforehand: where it jumps, and what a step could miss."""

import hashlib
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np

from qbhpc.runtime.arrays import Array
from qbhpc.runtime.checks import check_count, check_number
from qbhpc.runtime.errors import InputError
from qbhpc.simulation.signals import Signal

DEFAULT_SAMPLES = 201
DEFAULT_RTOL = 1e-7

_MOST_SAMPLES = 10**7
_PROBES = 8193
_FEWEST_STEPS = 32
# A turn of the input is a landmark if it leaves the straight line by this part of the input's range.
_LANDMARK = 0.02
# An input may pass a range by this part of its width, as two samplings of one signal can differ by that much.
_RANGE_MARGIN = 0.02


class Segment(NamedTuple):
    """A span without jumps. Time starts again from 0 in it, so that the fast modes can be resolved."""

    start: float
    stop: float

    @property
    def length(self) -> float:
        return self.stop - self.start


def check_run(samples: Any, rtol: Any) -> None:
    check_number("the relative tolerance", rtol, 9e-14, 0.1)
    check_count("the number of samples", samples)
    if not 2 <= samples <= _MOST_SAMPLES:
        raise InputError(f"the number of samples must be from 2 to {_MOST_SAMPLES:,}, not {samples}.")


class Schedule:
    """The sample `times` with the input `u` at them, the inputs' `peaks` and `ranges`, and the `segments`."""

    def __init__(self, signal: Signal, t_end: float | None, samples: int) -> None:
        t_end = signal.end if t_end is None else t_end
        if t_end is None:
            raise InputError(f"the input {signal.label} needs an end time. Give it with --t-end.")
        check_number("the end time", t_end, 1e-100, 1e100)
        if signal.end is not None and signal.end < t_end * (1 - 1e-9):
            raise InputError(
                f"the samples in {signal.label} end at t = {signal.end:g}, before the end time {t_end:g}. "
                "Add rows, or lower --t-end."
            )
        self.signal, self.t_end = signal, float(t_end)
        self.longest_step = self.t_end / _FEWEST_STEPS
        self.times = np.linspace(0, self.t_end, samples)
        self.u = self._values(self.times)
        knots = signal.knots[(signal.knots > 0) & (signal.knots < t_end)]
        probes = np.unique(np.concatenate([np.linspace(0, self.t_end, _PROBES), self.times, knots]))
        values = self._values(probes)
        self.peaks = np.abs(values).max(axis=0)
        self.ranges = np.column_stack([values.min(axis=0), values.max(axis=0)])
        # The same for equal inputs, whatever they are called. Rounding hides the last bits, in which machines differ.
        shape = (2 + values / np.maximum(self.peaks, 1e-300)).astype("<f4").tobytes()
        self.key = hashlib.sha256(shape + " ".join(f"{x:.9e}" for x in (*self.peaks, self.t_end)).encode()).hexdigest()[
            :16
        ]
        self._units = np.maximum(np.ptp(values, axis=0), np.maximum(1e-6 * self.peaks, 1e-300))
        edges = [0.0, *self._jumps(probes, values / self._units), self.t_end]
        segments = map(Segment, edges[::2], edges[1::2])
        self.segments = [segment for segment in segments if segment.length > 1e-14 * self.t_end]
        self._landmarks = [*_landmarks(probes, values / self._units).tolist(), np.inf, np.inf]

    def beyond(self, ranges: Array) -> Array:
        """For each input, whether it leaves its row (low, high) of the ranges."""
        (low, high), (least, most) = ranges.T, self.ranges.T
        return np.maximum(low - least, most - high) > _RANGE_MARGIN * (high - low) + 1e-9 * np.abs(high)

    def reach(self, t: float) -> float:
        """The latest time at which a step from t may end: it passes at most one landmark unseen."""
        return self._landmarks[bisect_right(self._landmarks, t + 1e-13 * self.t_end) + 1]

    def _values(self, times: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self.signal.over(times)
        for k in np.flatnonzero(~(np.abs(values) < 1e150).all(axis=1))[:1]:
            raise InputError(f"the input {self.signal.label} is not a finite number at t = {times[k]:g}.")
        return values

    def _jumps(self, probes: Array, values: Array) -> list[float]:
        """The times just before and just after each jump, by bisection of the changes that stand out."""
        changes = np.abs(np.diff(values, axis=0))
        around = np.pad(changes, ((1, 1), (0, 0)), mode="reflect")
        found, channel = np.nonzero((changes > 2 * np.minimum(around[:-2], around[2:])) & (changes > 1e-6))
        low, high, size = probes[found], probes[found + 1], changes[found, channel]
        left, right = values[found, channel], values[found + 1, channel]
        for _ in range(64):
            if not len(low):
                break
            middle = (low + high) / 2
            value = (self._values(middle) / self._units)[np.arange(len(middle)), channel]
            early = np.abs(value - left) >= np.abs(right - value)
            low, left = np.where(early, low, middle), np.where(early, left, value)
            high, right = np.where(early, middle, high), np.where(early, value, right)
            stays = np.abs(right - left) > size / 4
            low, high, left, right, size, channel = (x[stays] for x in (low, high, left, right, size, channel))
        return [time for pair in sorted(set(zip(low.tolist(), high.tolist(), strict=True))) for time in pair]


def _landmarks(probes: Array, values: Array) -> Array:
    """The corners of a polygon that follows the input (Douglas and Peucker), refined level by level."""
    corners = np.array([0, len(probes) - 1])
    while True:
        lines = np.column_stack([np.interp(probes, probes[corners], column[corners]) for column in values.T])
        gaps = np.abs(values - lines).max(axis=1)
        widest = np.maximum.reduceat(gaps, corners[:-1])
        split = widest > _LANDMARK
        if not split.any():
            return probes[corners]
        spans = np.minimum(np.searchsorted(corners, np.arange(len(probes)), side="right"), len(widest)) - 1
        worst = np.flatnonzero(split[spans] & (gaps == widest[spans]))
        # On the flat top of a pulse all points tie, and only its ends are corners.
        worst = worst[(np.diff(worst, prepend=-2) > 1) | (np.diff(worst, append=len(probes) + 1) > 1)]
        # On a periodic input the worst point is next to a corner time and again, so wide spans are halved too.
        crowded = split & (np.add.reduceat(gaps > _LANDMARK, corners[:-1]) > 64) & (len(corners) > 8)
        corners = np.unique(np.concatenate([corners, worst, (corners[:-1] + corners[1:])[crowded] // 2]))
