"""How work reaches the engine. It asks whenever it has done a batch, so a caller can steer it."""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple, TypeAlias

from prgf_tf.data.sample import Sample
from prgf_tf.settings import Plan


class Task(NamedTuple):
    """One attack on one image. Tasks that run together have the same models, and other images."""

    sample: Sample
    plan: Plan


# Gives at most so many tasks. The run ends when it gives none while none is under way.
Feed: TypeAlias = Callable[[int], Iterable[Task]]


def feed_of(tasks: Iterable[Task]) -> Feed:
    waiting = iter(tasks)
    return lambda room: islice(waiting, room)
