"""Parses time limits such as `10m`, and provides the clock that keeps a run within one."""

import math
import re
import time
from collections.abc import Callable
from datetime import timedelta
from typing import TypeAlias

from prgf_tf.core.errors import InputError

# A length of time is text such as "1h 30m", a number of seconds, or a `timedelta`.
Duration: TypeAlias = str | float | timedelta

_SECONDS_PER_UNIT = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
# This matches a number and its unit. The last number of a text may go without a unit.
_NUMBER_AND_UNIT = rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_SECONDS_PER_UNIT)}|$)"

# A limit must be positive, so a share of a clock that has run out gets this many seconds.
_SHORTEST_LIMIT = 1e-3
# The work stops this many seconds early, to leave time for the last batches and for writing files.
_RESERVE_SECONDS = 3.0
# Of a short limit, no more than this share is reserved.
_MAX_RESERVE_SHARE = 0.1

# Durations from so many seconds on are written in minutes, or in hours.
_MINUTES_FROM = 90
_HOURS_FROM = 7200


class OutOfTime(Exception):
    """Signals that the work has to end, because its `Clock` has run out."""


class Clock:
    """Counts down a time limit, which starts when the clock is made.

    Attributes:
        limit: The limit in seconds. It is infinite if none was given.
        now: The function that gives the present time in seconds.
    """

    def __init__(
        self, limit: Duration | None = None, now: Callable[[], float] = time.monotonic
    ) -> None:
        self.limit = _limit_in_seconds(limit)
        self.now = now
        self._started = now()

    @property
    def elapsed(self) -> float:
        """Gives the seconds since the clock was made."""
        return self.now() - self._started

    @property
    def left(self) -> float:
        """Gives the seconds that are left for work, without those reserved for finishing."""
        reserve = min(_RESERVE_SECONDS, _MAX_RESERVE_SHARE * self.limit)
        return self.limit - reserve - self.elapsed

    def check(self) -> None:
        """Raises `OutOfTime` if no time is left for work."""
        if self.left <= 0:
            raise OutOfTime

    def share(self, share: float) -> "Clock":
        """Returns a clock that starts now, with that share of the time that is left."""
        return Clock(max(share * self.left, _SHORTEST_LIMIT), self.now)


def started_clock(time_limit: "Duration | Clock | None") -> Clock:
    """Returns the given clock, or else a new one with that limit."""
    return time_limit if isinstance(time_limit, Clock) else Clock(time_limit)


def name_duration(seconds: float) -> str:
    """Returns a duration as short text, such as "45 s", "12 min" or "2.5 h"."""
    if seconds < _MINUTES_FROM:
        return f"{seconds:.0f} s"
    if seconds < _HOURS_FROM:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def _limit_in_seconds(limit: Duration | None) -> float:
    """Returns a time limit in seconds, or raises `InputError` if it is no positive duration."""
    if limit is None:
        return math.inf
    seconds: float | None
    if isinstance(limit, timedelta):
        seconds = limit.total_seconds()
    elif isinstance(limit, str):
        seconds = _parse_duration(limit)
    elif hasattr(limit, "__float__") and not isinstance(limit, bool):
        seconds = limit
    else:
        seconds = None
    if seconds is None or not seconds > 0:  # written so that NaN is refused too
        raise InputError(f"--time_limit={limit}: expected a time such as 90s, 10m or 2h")
    return float(seconds)


def _parse_duration(text: str) -> float | None:
    """Returns the seconds in a text such as "90" or "1h 30m", or None if it has another form."""
    text = text.strip().lower()
    if not re.fullmatch(f"(?:{_NUMBER_AND_UNIT})+", text):
        return None
    parts = re.findall(_NUMBER_AND_UNIT, text)
    return sum(float(number) * _SECONDS_PER_UNIT.get(unit, 1) for number, unit in parts)
