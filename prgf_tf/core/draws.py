"""How many fresh draws tell how often a model that answers at random gets an image right."""

from collections.abc import Sequence

_FEWEST, _MOST = 24, 64


def are_enough(outcomes: Sequence[bool]) -> bool:
    return len(outcomes) >= (_MOST if len(set(outcomes)) > 1 else _FEWEST)
