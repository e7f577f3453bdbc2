"""Defines what an audit has found, image by image and as a whole.

An audit has up to two evaluations, `BLACK_BOX` and `WHITE_BOX`, and each attacks every image at a
list of ε. The fields of these classes are keys of `images.jsonl`, where an evaluation is called a
"track" and the list of ε the "ladder".
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from prgf_tf.core.goal import Label
from prgf_tf.core.threat import Threat, is_within
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.result import known_fields
from prgf_tf.results.summaries import AuditSummary, SavedSettings

# Each name is also a field of `AuditedImage`, a key of the settings, and a prefix of summary keys.
BLACK_BOX = "black_box"
WHITE_BOX = "white_box"
EVALUATIONS = (BLACK_BOX, WHITE_BOX)

# Tables and reports already say what these two checks note, so they need no further attention.
ROUTINE_NOTES = ("unfinished", "grid_only")

# These fields of an `AuditedImage` hold one example each.
_EXAMPLE_FIELDS = (*EVALUATIONS, "beyond_ladder")
# Two values of ε that differ by less than this share are the same one, rounded differently.
_EPSILON_TOLERANCE = 1e-5


@dataclass(frozen=True, kw_only=True)
class AdversarialExample:
    """Describes a changed image that fools the target.

    Attributes:
        epsilon: The smallest of the audit's ε that it lies within, or else its distance.
        distance: The size of the change, in the threat's unit.
        attack: The name of the attack that found it.
        prediction: What the target takes it for.
        queries: The queries that this attack spent on it.
        file: The NAME of its NAME.png and NAME.npy, within the output folder.
        parameters: For a transformation, its parameters, such as the angle and the shifts.
        seed: The seed of the random generator that the transformation was given.
        adversarial: The image itself, H×W×C, where the audit has no output folder.
    """

    epsilon: float
    distance: float
    attack: str
    prediction: Label
    queries: int
    file: str | None = None
    parameters: Any = None
    seed: int | None = None
    adversarial: np.ndarray | None = field(default=None, repr=False, compare=False)

    def as_record(self) -> dict[str, Any]:
        """Returns the JSON object that stands for it in `images.jsonl`."""
        return {key: value for key, value in vars(self).items() if key != "adversarial"}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "AdversarialExample":
        return cls(**known_fields(cls, record))


@dataclass(frozen=True, kw_only=True)
class AuditedImage:
    """Records what an audit found for one image. It is one line of `images.jsonl`.

    An image adds 0 or 1 to each accuracy. Where the model or the change is random, it adds its
    share of the draws instead. Methods that take `*evaluations` consider both if none is named.

    Attributes:
        image: The image's name, which is its path within the input.
        label: Its class, or for a multi-label model the tuple of its tags.
        status: How the model did on the clean image.
        black_box: The closest example that the black-box evaluation found, if any.
        white_box: The closest example that the white-box evaluation found, if any.
        error: Why an attack did not finish. The image then never counts as robust.
        beyond_ladder: The closest white-box example, where that lies beyond the largest ε.
        expected: The shares of draws, where the model or the change is random. `clean` has the
            share that is right, `unattacked` the share that does not meet the attacker's goal, and
            each evaluation's name has `[ε, share]` pairs for the attacked image.
        place: Its index in the order in which the audit takes the images.
        tracks_left: The evaluations that have yet to reach it.
        eight_bit: An 8-bit example for each ε that has one, rising. Each is saved only as a PNG.
        attacked: Whether it was attacked. It is set only for a goal, such as a target class,
            against which an image can be robust even though the model gets it wrong.
        queries_to_fool: For each ε, the fewest queries with which the black-box evaluation fooled
            it within that ε, or None where it did not.
        digest: A hash of the clean image, by which `compare` pairs results.
        accuracy: For an everyday change, `[ε, share]` pairs with the share of right predictions at
            exactly that ε.
    """

    image: str
    label: Label | None
    status: Literal["correct", "misclassified", "error", "unreadable"]
    black_box: AdversarialExample | None = None
    white_box: AdversarialExample | None = None
    error: str | None = None
    beyond_ladder: AdversarialExample | None = None
    expected: dict[str, Any] | None = None
    place: int = 0
    tracks_left: tuple[str, ...] = ()
    eight_bit: tuple[AdversarialExample, ...] = ()
    attacked: bool | None = None
    queries_to_fool: list[int | None] | None = None
    digest: str | None = field(default=None, compare=False)
    accuracy: list[list[float]] | None = None

    @property
    def was_attacked(self) -> bool:
        """Tells whether it was attacked, as an image usually is if the model gets it right."""
        return self.status == "correct" if self.attacked is None else self.attacked

    @property
    def clean(self) -> float:
        """Gives what the image adds to the clean accuracy."""
        return self.expected["clean"] if self.expected else float(self.status == "correct")

    @property
    def unattacked(self) -> float:
        """Gives what the image adds to the robust accuracy at an ε of 0."""
        if self.expected:
            return self.expected.get("unattacked", self.clean)
        return float(self.was_attacked)

    @property
    def distance(self) -> float | None:
        """Gives the smallest distance at which it was fooled, even one beyond the largest ε."""
        return min((each.distance for each in self.examples(*_EXAMPLE_FIELDS)), default=None)

    @property
    def closest(self) -> AdversarialExample | None:
        """Gives its closest example within the largest ε, if it has any."""
        return min(self.examples(), key=lambda each: (each.epsilon, each.distance), default=None)

    def examples(self, *evaluations: str) -> list[AdversarialExample]:
        """Returns the closest example of each of the evaluations that found one."""
        examples = (getattr(self, name) for name in evaluations or EVALUATIONS)
        return [example for example in examples if example]

    def smallest_epsilon(self, *evaluations: str) -> float:
        """Returns the smallest of the audit's ε at which it was fooled, or else infinity."""
        return min((example.epsilon for example in self.examples(*evaluations)), default=math.inf)

    def is_robust_at(self, epsilon: float, *evaluations: str) -> bool:
        """Returns whether it was attacked without an error, and was not fooled within ε."""
        if not self.was_attacked or self.error:
            return False
        return not is_within(self.smallest_epsilon(*evaluations), epsilon)

    def robustness_at(self, epsilon: float, *evaluations: str) -> float:
        """Returns what the image adds to the robust accuracy at one of the audit's ε.

        That is 0 or 1, or with random draws the lowest share that was measured within ε.
        """
        if not self.expected or self.error:
            return float(self.is_robust_at(epsilon, *evaluations))
        shares = [self.unattacked]
        for evaluation in evaluations or EVALUATIONS:
            for measured_at, share in self.expected.get(evaluation, ()):
                if is_within(measured_at, epsilon):
                    shares.append(share)
        return min(shares)

    def accuracy_at(self, epsilon: float) -> float:
        """Returns what the image adds to the plain accuracy under an everyday change of exactly ε.

        That is 0 where it has no figure at that ε, as after an error.
        """
        for measured_at, share in self.accuracy or ():
            if math.isclose(measured_at, epsilon, rel_tol=_EPSILON_TOLERANCE):
                return share
        return 0.0

    def as_record(self) -> dict[str, Any]:
        """Returns the JSON object that `images.jsonl` holds for this image."""
        record = {each.name: getattr(self, each.name) for each in fields(self)}
        for name in _EXAMPLE_FIELDS:
            if record[name]:
                record[name] = record[name].as_record()
        record["eight_bit"] = [example.as_record() for example in self.eight_bit]
        record["distance"] = self.distance
        return record

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "AuditedImage":
        """Returns the image that a line of `images.jsonl` describes. Unknown keys are ignored."""
        converted: dict[str, Any] = {}
        for name in _EXAMPLE_FIELDS:
            if record.get(name):
                converted[name] = AdversarialExample.from_record(record[name])
        eight_bit = record.get("eight_bit", ())
        converted["eight_bit"] = tuple(AdversarialExample.from_record(each) for each in eight_bit)
        converted["tracks_left"] = tuple(record.get("tracks_left", ()))
        return cls(**(known_fields(cls, record) | converted))


@dataclass(frozen=True, repr=False)
class AuditResults:
    """Holds the images that an audit covers, and its summary.

    Reports and gates take this class. The public `Audit` extends it with methods that call them, so
    the two are separate to avoid a circular import.
    """

    results: list[AuditedImage]
    summary: AuditSummary
    folder: Path | None = None

    @property
    def settings(self) -> SavedSettings:
        return self.summary["settings"]

    @property
    def threat(self) -> Threat:
        """Gives the threat that the settings record, which can name and describe its ε."""
        return saved_threat(self.settings)

    @property
    def name(self) -> str:
        """Gives the name of the audit's folder, or else that of the model."""
        return self.folder.resolve().name if self.folder else self.settings["model"]

    @property
    def readable(self) -> list[AuditedImage]:
        """Lists the images that could be read. Only these count in the figures."""
        return [result for result in self.results if result.status != "unreadable"]

    @property
    def evaluations(self) -> tuple[str, ...]:
        """Lists the evaluations with figures. A white-box one that failed its control has none."""
        point = self.summary["curve"][0]
        return tuple(each for each in EVALUATIONS if point[f"{each}_accuracy"] is not None)

    @property
    def has_plain_accuracy(self) -> bool:
        """Tells whether it has the accuracy at exactly each ε, beside the worst case up to it.

        Only audits of everyday changes have that, and not those of earlier releases.
        """
        return self.summary["curve"][0].get("accuracy") is not None

    @property
    def has_distances(self) -> bool:
        """Tells whether each image's smallest ε was searched for, and not only bracketed."""
        return bool(self.summary["median_smallest_epsilon_interval"])

    @property
    def has_query_costs(self) -> bool:
        """Tells whether it has the black-box accuracy against the number of queries."""
        return bool(self.summary["curve"][0].get("accuracy_by_queries"))

    def covered_by(self, evaluation: str) -> list[AuditedImage]:
        """Returns the readable images that are not waiting for the evaluation."""
        return [result for result in self.readable if evaluation not in result.tracks_left]

    def count_covered(self, evaluation: str) -> int:
        """Returns the number of readable images that the evaluation has finished."""
        if evaluation == WHITE_BOX:
            return self.summary["white_box_images"]
        return self.summary["black_box_images"]


# What an audit's settings say about the meaning of its figures


def is_grid(settings: Mapping[str, Any]) -> bool:
    """Returns whether the threat is a fixed grid of changes, which is tried whole."""
    return "grid" in settings["attacks"].get(BLACK_BOX, ())


def is_black_box_only(settings: Mapping[str, Any]) -> bool:
    """Returns whether the threat needs a search, and only attacks by queries made one.

    Such an audit may overestimate the robust accuracy by far.
    """
    return not settings["white_box"] and not is_grid(settings)


def has_usual_goal(settings: Mapping[str, Any]) -> bool:
    """Returns whether any wrong prediction is a success, so that robust means "still right"."""
    return settings.get("target_class") is None and not settings.get("goal")


def accuracy_name(settings: Mapping[str, Any]) -> str:
    """Returns what users are told that the summary's `robust_accuracy` is."""
    return "black-box accuracy" if is_black_box_only(settings) else "robust accuracy"


def evaluation_name(evaluation: str) -> str:
    """Returns an evaluation's name as a sentence spells it: `black-box` or `white-box`."""
    return evaluation.replace("_", "-")
