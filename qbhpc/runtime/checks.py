"""Checks of scalar arguments, with messages that suit both the library and the commands."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from qbhpc.runtime.errors import InputError


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> None:
    """A finite number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bounds = [f" {word} {x:g}" for word, x in (("above", low), ("below", high)) if math.isfinite(x)]
        raise InputError(f"{name} must be a finite number{' and'.join(bounds)}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
