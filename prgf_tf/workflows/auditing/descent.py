"""An image's way down the ladder, past each ε that its results have already settled."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

from prgf_tf.attacks.catalogue import LONGER_SEARCHES, WHITE_BOX_SEARCHES
from prgf_tf.core.threat import Threat, is_within
from prgf_tf.engine.checks.outcome import UNRESPONSIVE
from prgf_tf.results.audit.records import WHITE_BOX, AdversarialExample
from prgf_tf.results.result import Result

_SEARCHES = WHITE_BOX_SEARCHES | LONGER_SEARCHES


@dataclass(frozen=True)
class Stage:
    track: str
    attack: str
    threat: Threat = field(compare=False)
    epsilon: float
    is_last_resort: bool = False
    variant: str = ""  # of the options, for a stage whose results depend on the whole ladder

    def is_due_after(self, failures: Sequence[Result]) -> bool:
        return not self.is_last_resort or all(each.warning == UNRESPONSIVE for each in failures)

    @property
    def folder(self) -> PurePosixPath:
        rung = rung_folder(self.threat, self.epsilon) + self.variant
        return PurePosixPath(self.track, rung, self.attack)


def rung_folder(threat: Threat, epsilon: float) -> str:
    return threat.name_epsilon(epsilon).replace("/", "_") if epsilon < math.inf else "any"


@dataclass
class Record:
    """All that one track has learned of one image."""

    stages: dict[Stage, Result] = field(default_factory=dict)
    examples: list[AdversarialExample] = field(default_factory=list)  # the closest comes last

    @property
    def results(self) -> list[Result]:
        return list(self.stages.values())

    @property
    def grid_details(self) -> dict[str, Any]:
        """What the grid of an everyday change has returned, which is nothing after an error."""
        return self.results[0].details or {}

    def add(self, stage: Stage, result: Result, ladder: list[float]) -> None:
        self.stages[stage] = result
        if result.status == "success":
            self.examples.append(_example(stage, result, ladder))
        if stage.attack in LONGER_SEARCHES:  # it need not end nearer than the second opinion did
            self.examples.sort(key=lambda example: -example.distance)

    @property
    def has_second_opinion(self) -> bool:
        return any(s.track == WHITE_BOX and s.attack not in _SEARCHES for s in self.stages)

    @property
    def was_caught(self) -> bool:
        """Fooled by the second opinion, at an ε that it had withstood."""
        return self.has_second_opinion and any(e.attack not in _SEARCHES for e in self.examples)

    @property
    def was_recovered(self) -> bool:
        """Whether it was caught, and a longer search then fooled it at the same ε."""
        by_search = (e.epsilon for e in self.examples if e.attack in _SEARCHES)
        return self.was_caught and min(by_search, default=math.inf) <= self.examples[-1].epsilon

    def queries_to_fool(self, epsilon: float) -> int | None:
        """The fewest that gave an example within ε, with those of the rung's earlier attacks."""
        spent: Counter[float] = Counter()
        costs, examples = [], iter(self.examples)
        for stage, result in self.stages.items():
            spent[stage.epsilon] += result.queries
            if result.status == "success" and next(examples).epsilon <= epsilon:
                costs.append(spent[stage.epsilon])
        return min(costs, default=None)

    def is_fooled_at(self, epsilon: float) -> bool:
        return bool(self.examples) and self.examples[-1].epsilon <= epsilon

    def next_stage(self, rungs: Sequence[Sequence[Stage]]) -> Stage | None:
        """Returns the stage to run next, or None when the image is done.

        `rungs` has the stages for each ε, rising. A search ends at the first ε that the image
        withstands, since it has looked within the smaller ones too.
        """
        if not all(result.attacked for result in self.results):
            return None
        for rung in reversed(rungs):
            if not self.is_fooled_at(rung[0].epsilon):
                failures = [self.stages[stage] for stage in rung if stage in self.stages]
                waiting = (stage for stage in rung if stage not in self.stages)
                return next((stage for stage in waiting if stage.is_due_after(failures)), None)
        return None


def _example(stage: Stage, result: Result, ladder: list[float]) -> AdversarialExample:
    distance = result.distance
    assert result.prediction is not None and distance is not None
    rung = min([stage.epsilon, *(e for e in ladder if is_within(distance, e))])
    return AdversarialExample(
        epsilon=rung if rung < math.inf else distance,
        distance=distance,
        attack=stage.attack,
        prediction=result.prediction,
        queries=result.queries,
        file=result.output and str(stage.folder / result.output),
        parameters=(result.details or {}).get("parameters"),
        seed=(result.details or {}).get("seed"),
        adversarial=result.adversarial,
    )
