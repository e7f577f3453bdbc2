"""Checking the values of settings. Each error names the flag."""

import math
from collections.abc import Collection
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

from prgf_tf.core.errors import InputError


def parse_number(text: str) -> float:
    """Such as `0.5` or `8/255`."""
    try:
        numerator, _, denominator = text.partition("/")
        return float(Fraction(numerator) / Fraction(denominator or 1))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError("expected a number such as 0.5 or 8/255") from None


def positive(name: str, value: Any) -> float:
    try:
        number = parse_number(value) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"--{name}={value}: {error}") from None
    if not (isinstance(number, Real) and 0 < float(number) < math.inf):
        raise InputError(f"--{name}={value}: expected a positive number")
    return float(number)


def whole(name: str, value: Any, lowest: int) -> int:
    if not (isinstance(value, Integral) and lowest <= int(value) < 2**32):
        raise InputError(f"--{name}={value}: expected a whole number from {lowest} to 2^32 - 1")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str | None]) -> None:
    if value not in list(choices):
        raise InputError(f"--{name}={value}: expected one of {', '.join(filter(None, choices))}")


def set_fields(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
