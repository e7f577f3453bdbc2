"""The black-box track's way down the ladder: an image pays for a failed attack only once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from prgf_tf.auditing.options import name_epsilon
from prgf_tf.auditing.outcome import Example
from prgf_tf.results.result import Result
from prgf_tf.settings import is_within


@dataclass(frozen=True)
class Stage:
    track: str
    attack: str
    norm: str
    epsilon: float

    @property
    def folder(self) -> PurePosixPath:
        return PurePosixPath(self.track, self._rung.replace("/", "_"), self.attack)

    @property
    def _rung(self) -> str:
        return name_epsilon(self.epsilon, self.norm) if self.epsilon < math.inf else "any"

    def __str__(self) -> str:
        return f"{self.attack} at {self._rung}{' epsilon' * (self.epsilon == math.inf)}"


@dataclass
class Record:
    """All that one track has learned of one image."""

    results: list[Result] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)  # the closest comes last

    def add(self, stage: Stage, result: Result, ladder: list[float]) -> None:
        self.results.append(result)
        if result.status == "success":
            self.examples.append(_example(stage, result, ladder))

    def is_fooled_at(self, epsilon: float) -> bool:
        return bool(self.examples) and self.examples[-1].epsilon <= epsilon


def descend(
    rungs: Sequence[Sequence[Stage]],
    images: Sequence[str],
    attack: Callable[[Stage, list[str]], list[Result]],
) -> dict[str, Record]:
    """`rungs` has the stages for each ε, rising."""
    records, ladder = {name: Record() for name in images}, [rung[0].epsilon for rung in rungs]
    remaining = list(images)
    for rung in reversed(rungs):
        standing = [name for name in remaining if not records[name].is_fooled_at(rung[0].epsilon)]
        for stage in rung:
            for result in attack(stage, standing) if standing else []:
                records[result.image].add(stage, result, ladder)
            standing = [name for name in standing if records[name].results[-1].status == "failure"]
        remaining = [name for name in remaining if records[name].is_fooled_at(rung[0].epsilon)]
    return records


def _example(stage: Stage, result: Result, ladder: list[float]) -> Example:
    assert result.prediction is not None
    distance = getattr(result, stage.norm)
    rung = min([stage.epsilon, *(e for e in ladder if is_within(distance, e))])
    return Example(
        epsilon=rung if rung < math.inf else distance,
        distance=distance,
        attack=stage.attack,
        prediction=result.prediction,
        queries=result.queries,
        file=result.output and str(stage.folder / result.output),
        adversarial=result.adversarial,
    )
