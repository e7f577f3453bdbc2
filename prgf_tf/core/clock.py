"""Time limits."""

import math
import re
import time
from collections.abc import Callable
from datetime import timedelta
from typing import TypeAlias

from prgf_tf.core.errors import InputError

Duration: TypeAlias = str | float | timedelta
_UNITS = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
_PART = rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_UNITS)}|$)"
_SHORTEST = 1e-3  # seconds; a limit must be positive
_ENDING_SECONDS, _ENDING_SHARE = 3.0, 0.1  # kept back for the last batches and the files


class OutOfTime(Exception):
    """Raised by `Clock.check` when the work has to end."""


class Clock:
    """A time limit that starts when the clock is made. `now` gives the time in seconds."""

    def __init__(
        self, limit: Duration | None = None, now: Callable[[], float] = time.monotonic
    ) -> None:
        self.limit, self.now, self._started = _seconds(limit), now, now()

    @property
    def elapsed(self) -> float:
        return self.now() - self._started

    @property
    def left(self) -> float:
        """The seconds that are left for work, without those for the last batches and the files."""
        return self.limit - min(_ENDING_SECONDS, _ENDING_SHARE * self.limit) - self.elapsed

    def check(self) -> None:
        """Raises `OutOfTime` if no time is left for work."""
        if self.left <= 0:
            raise OutOfTime

    def share(self, share: float) -> "Clock":
        """Returns a clock that starts now, with that share of the time that is left."""
        return Clock(max(share * self.left, _SHORTEST), self.now)


def started_clock(time_limit: "Duration | Clock | None") -> Clock:
    """Returns the given clock, or else a new one with that limit."""
    return time_limit if isinstance(time_limit, Clock) else Clock(time_limit)


def _seconds(limit: Duration | None) -> float:
    if limit is None:
        return math.inf
    seconds = limit.total_seconds() if isinstance(limit, timedelta) else limit
    if isinstance(limit, str) and re.fullmatch(f"(?:{_PART})+", text := limit.strip().lower()):
        seconds = sum(float(n) * _UNITS.get(unit, 1) for n, unit in re.findall(_PART, text))
    if isinstance(seconds, str | bool) or not hasattr(seconds, "__float__") or not seconds > 0:
        raise InputError(f"--time_limit={limit}: expected a time such as 90s, 10m or 2h")
    return float(seconds)


def name_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
