"""Defines an audit's stages, and the history of an image, which decides the image's next stage.

A stage is one attack at one ε. An image goes from the largest ε down, skips each ε that its
adversarial examples already lie within, and stops at the first at which no attack fools it.
"""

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

# These are the main white-box attacks. Any other in the white-box evaluation is a second opinion.
_MAIN_ATTACKS = WHITE_BOX_SEARCHES | LONGER_SEARCHES


@dataclass(frozen=True)
class Stage:
    """A stage is one attack at one ε, within the white-box or the black-box evaluation.

    Attributes:
        evaluation: `WHITE_BOX` or `BLACK_BOX`.
        attack: The name of the attack.
        threat: The audit's threat, which gives ε its name in the stage's folder.
        epsilon: The radius. It is infinite for an attack that handles all values of ε at once.
        is_last_resort: Whether it runs only on images whose scores did not respond to the others.
        folder_suffix: It keeps results apart that depend on the whole list of ε, where a gate has
            added to that list.
    """

    evaluation: str
    attack: str
    threat: Threat = field(compare=False)
    epsilon: float
    is_last_resort: bool = False
    folder_suffix: str = ""

    @property
    def folder(self) -> PurePosixPath:
        """The stage's folder within the audit's, such as `black_box/8_255/square`."""
        epsilon_folder = epsilon_folder_name(self.threat, self.epsilon) + self.folder_suffix
        return PurePosixPath(self.evaluation, epsilon_folder, self.attack)

    def is_due_after(self, failures: Sequence[Result]) -> bool:
        """Returns whether the stage runs after these failures of earlier attacks at the same ε."""
        if not self.is_last_resort:
            return True
        return all(failure.warning == UNRESPONSIVE for failure in failures)


def epsilon_folder_name(threat: Threat, epsilon: float) -> str:
    """Returns ε as the name of a folder, such as `8_255`. An infinite ε is called `any`."""
    return threat.name_epsilon(epsilon).replace("/", "_") if epsilon < math.inf else "any"


@dataclass
class ImageHistory:
    """A history holds all that one evaluation has learned of one image.

    Attributes:
        results_by_stage: The result of each stage that has run, in the order in which they ran.
        examples: The adversarial examples that those stages found. The closest comes last.
    """

    results_by_stage: dict[Stage, Result] = field(default_factory=dict)
    examples: list[AdversarialExample] = field(default_factory=list)

    def add(self, stage: Stage, result: Result, epsilons: Sequence[float]) -> None:
        """Adds the result of a stage. `epsilons` are all of the audit's values of ε."""
        self.results_by_stage[stage] = result
        if result.status == "success":
            self.examples.append(_example_from(stage, result, epsilons))
        if stage.attack in LONGER_SEARCHES:
            # A longer search need not end nearer than the second opinion before it did.
            self.examples.sort(key=lambda example: -example.distance)

    @property
    def results(self) -> list[Result]:
        return list(self.results_by_stage.values())

    @property
    def grid_details(self) -> dict[str, Any]:
        """The details that the grid of an everyday change returned. After an error it has none."""
        return self.results[0].details or {}

    def is_fooled_at(self, epsilon: float) -> bool:
        return bool(self.examples) and self.examples[-1].epsilon <= epsilon

    def next_stage(self, stages_by_epsilon: Sequence[Sequence[Stage]]) -> Stage | None:
        """Returns the stage to run next, or None when the image is done.

        `stages_by_epsilon` has a list of stages for each ε, in rising order. The image is done at
        the first ε at which all attacks have failed, since they have looked within the smaller
        values too. It is also done if a stage could not attack it.
        """
        if not all(result.attacked for result in self.results):
            return None
        for stages in reversed(stages_by_epsilon):
            if not self.is_fooled_at(stages[0].epsilon):
                return self._first_due(stages)
        return None

    def _first_due(self, stages: Sequence[Stage]) -> Stage | None:
        """Returns the first stage that has yet to run, at an ε where the image is not fooled."""
        done = self.results_by_stage
        failures = [done[stage] for stage in stages if stage in done]
        for stage in stages:
            if stage not in done and stage.is_due_after(failures):
                return stage
        return None

    def queries_to_fool(self, epsilon: float) -> int | None:
        """Returns the fewest queries that gave an example within ε, or None if there is none.

        An example costs the queries of its stage, and of the failed stages at that stage's ε.
        """
        queries_by_epsilon: Counter[float] = Counter()
        examples = iter(self.examples)  # There is one for each success, in the same order.
        costs = []
        for stage, result in self.results_by_stage.items():
            queries_by_epsilon[stage.epsilon] += result.queries
            if result.status == "success":
                example = next(examples)
                if example.epsilon <= epsilon:
                    costs.append(queries_by_epsilon[stage.epsilon])
        return min(costs, default=None)

    @property
    def has_second_opinion(self) -> bool:
        """Whether independent attacks have cross-checked the main white-box attack here."""
        return any(
            stage.evaluation == WHITE_BOX and stage.attack not in _MAIN_ATTACKS
            for stage in self.results_by_stage
        )

    @property
    def was_caught(self) -> bool:
        """Whether a second opinion fooled the image at an ε where the main attack had failed."""
        return self.has_second_opinion and any(
            example.attack not in _MAIN_ATTACKS for example in self.examples
        )

    @property
    def was_recovered(self) -> bool:
        """Whether the image was caught, and a longer search then fooled it at the same ε."""
        if not self.was_caught:
            return False
        closest = self.examples[-1]
        return any(
            example.attack in _MAIN_ATTACKS and example.epsilon <= closest.epsilon
            for example in self.examples
        )


def _example_from(stage: Stage, result: Result, epsilons: Sequence[float]) -> AdversarialExample:
    """Returns a successful result's example, which counts for the smallest ε that it lies within.

    An example that lies beyond all of the audit's `epsilons` gets its own distance as its ε.
    """
    distance = result.distance
    assert result.prediction is not None and distance is not None
    containing = [epsilon for epsilon in epsilons if is_within(distance, epsilon)]
    smallest = min([stage.epsilon, *containing])
    details = result.details or {}
    return AdversarialExample(
        epsilon=smallest if smallest < math.inf else distance,
        distance=distance,
        attack=stage.attack,
        prediction=result.prediction,
        queries=result.queries,
        file=str(stage.folder / result.output) if result.output else None,
        parameters=details.get("parameters"),
        seed=details.get("seed"),
        adversarial=result.adversarial,
    )
