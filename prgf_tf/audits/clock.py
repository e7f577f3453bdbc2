"""An audit's time limit."""

import math
import re
import time
from datetime import timedelta
from typing import TypeAlias

from prgf_tf.core.errors import InputError

Duration: TypeAlias = str | float | timedelta
_UNITS = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
_PART = rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(_UNITS)}|$)"
_ENDING_SECONDS, _ENDING_SHARE = 3.0, 0.1  # kept back for the last batches and the files


class OutOfTime(Exception):
    pass


class Clock:
    """It starts when it is made."""

    def __init__(self, limit: Duration | None = None) -> None:
        self.limit, self._started = _seconds(limit), time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def left(self) -> float:
        """For attacks."""
        return self.limit - min(_ENDING_SECONDS, _ENDING_SHARE * self.limit) - self.elapsed

    def check(self) -> None:
        if self.left <= 0:
            raise OutOfTime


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
