"""What an audit found, image by image."""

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

BLACK_BOX, WHITE_BOX = TRACKS = "black_box", "white_box"
_EXAMPLES = (*TRACKS, "beyond_ladder")


@dataclass(frozen=True, kw_only=True)
class Example:
    """An image that fools the target."""

    epsilon: float  # the smallest of the ladder that it lies within; beyond it, the distance
    distance: float
    attack: str
    prediction: Label
    queries: int  # of that attack
    file: str | None = None  # NAME of NAME.png and NAME.npy, within the output folder
    parameters: Any = None  # of a transformation, such as the angle and shifts
    seed: int | None = None  # of the generator that the transformation was given
    adversarial: np.ndarray | None = field(default=None, repr=False, compare=False)

    def as_record(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "adversarial"}


@dataclass(frozen=True, kw_only=True)
class AuditedImage:
    """One line of `images.jsonl`. Each track has its closest example, if it found any."""

    image: str
    label: Label | None
    status: Literal["correct", "misclassified", "error", "unreadable"]
    black_box: Example | None = None
    white_box: Example | None = None
    error: str | None = None  # why an attack did not finish; the image then never counts as robust
    beyond_ladder: Example | None = None  # the white-box one, where that lies within no rung
    # For a random model, the share of draws that are right: "clean", and by track [ε, share] pairs.
    expected: dict[str, Any] | None = None
    place: int = 0  # in the order in which the audit takes the images
    tracks_left: tuple[str, ...] = ()  # those that have yet to reach it
    eight_bit: tuple[Example, ...] = ()  # one for each rung that has any, rising; a PNG alone
    # For a goal that an image can withstand though the model gets it wrong, such as a target class.
    attacked: bool | None = None
    # For each rung, the fewest with which the black-box track fooled it within that ε.
    queries_to_fool: list[int | None] | None = None
    digest: str | None = field(default=None, compare=False)  # of the clean image
    # For an everyday change, [ε, share] pairs: the share of right answers at exactly that ε.
    accuracy: list[list[float]] | None = None

    @property
    def distance(self) -> float | None:
        """The smallest at which it was fooled."""
        examples = filter(None, (getattr(self, name) for name in _EXAMPLES))
        return min((example.distance for example in examples), default=None)

    def smallest_epsilon(self, *tracks: str) -> float:
        examples = (getattr(self, track) for track in tracks or TRACKS)
        return min((example.epsilon for example in examples if example), default=math.inf)

    @property
    def closest(self) -> Example | None:
        examples = filter(None, (self.black_box, self.white_box))
        return min(examples, key=lambda each: (each.epsilon, each.distance), default=None)

    def withstands(self, epsilon: float, *tracks: str) -> bool:
        is_decided = self.was_attacked and not self.error
        return is_decided and not is_within(self.smallest_epsilon(*tracks), epsilon)

    def standing(self, epsilon: float, *tracks: str) -> float:
        """What it adds to the accuracy at a rung: 0 or 1, or a share of a random model's draws."""
        if not self.expected or self.error:
            return float(self.withstands(epsilon, *tracks))
        pairs = (pair for track in tracks or TRACKS for pair in self.expected.get(track, ()))
        return min([self.unattacked, *(share for rung, share in pairs if is_within(rung, epsilon))])

    def accuracy_at(self, epsilon: float) -> float:
        """Returns what it adds to the plain accuracy at a rung. After an error that is nothing."""
        return next(
            (share for at, share in self.accuracy or () if math.isclose(at, epsilon, rel_tol=1e-5)),
            0.0,
        )

    @property
    def was_attacked(self) -> bool:
        return self.status == "correct" if self.attacked is None else self.attacked

    @property
    def unattacked(self) -> float:
        """What it adds to the robust accuracy at an ε of 0."""
        if self.expected:
            return self.expected.get("unattacked", self.clean)
        return float(self.was_attacked)

    @property
    def clean(self) -> float:
        """What it adds to the clean accuracy."""
        return self.expected["clean"] if self.expected else float(self.status == "correct")

    def as_record(self) -> dict[str, Any]:
        record = {each.name: getattr(self, each.name) for each in fields(self)}
        for name in _EXAMPLES:
            if example := record[name]:
                record[name] = example.as_record()
        eight_bit = [example.as_record() for example in self.eight_bit]
        return record | {"eight_bit": eight_bit, "distance": self.distance}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "AuditedImage":
        examples: dict[str, Any] = {
            name: Example(**known_fields(Example, record[name]))
            for name in _EXAMPLES
            if record.get(name)
        }
        examples["eight_bit"] = tuple(
            Example(**known_fields(Example, each)) for each in record.get("eight_bit", ())
        )
        left: dict[str, Any] = {"tracks_left": tuple(record.get("tracks_left", ()))}
        return cls(**known_fields(cls, record) | examples | left)


@dataclass(frozen=True, repr=False)
class AuditResults:
    """The images that an audit covers, and its summary. `Audit` adds the ways to show them."""

    results: list[AuditedImage]
    summary: AuditSummary
    folder: Path | None = None

    @property
    def settings(self) -> SavedSettings:
        return self.summary["settings"]

    @property
    def threat(self) -> Threat:
        return saved_threat(self.settings)

    @property
    def name(self) -> str:
        """The name of its folder, or else that of the model."""
        return self.folder.resolve().name if self.folder else self.settings["model"]

    def count_covered(self, track: str) -> int:
        """Returns the number of readable images that the track has finished."""
        if track == WHITE_BOX:
            return self.summary["white_box_images"]
        return self.summary["black_box_images"]

    @property
    def readable(self) -> list[AuditedImage]:
        return [result for result in self.results if result.status != "unreadable"]

    @property
    def tracks(self) -> tuple[str, ...]:
        """Those that have figures. A white-box attack that failed its control has none."""
        rung = self.summary["curve"][0]
        return tuple(track for track in TRACKS if rung[f"{track}_accuracy"] is not None)

    def covered_by(self, track: str) -> list[AuditedImage]:
        return [result for result in self.readable if track not in result.tracks_left]

    @property
    def has_accuracy(self) -> bool:
        """Whether it has the plain accuracy of an everyday change, which earlier releases lack."""
        return self.summary["curve"][0].get("accuracy") is not None

    @property
    def has_distances(self) -> bool:
        """Whether each image's smallest ε was searched for, rather than bracketed by rungs."""
        return bool(self.summary["median_smallest_epsilon_interval"])
