"""Defines the result of attacking one image, and the results of one attack on all images."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from prgf_tf.core.goal import Label
from prgf_tf.results.summaries import AttackSummary, Interval, SavedSettings

Status = Literal["success", "failure", "misclassified", "error"]

# On a target that answers at random, an example holds if it fools most of so many fresh draws. The
# number is odd, so that they cannot tie.
FRESH_DRAWS = 9

# These fields of a `Result` never reach `results.jsonl`.
_UNSAVED_FIELDS = ("clean", "adversarial", "png", "evaluations")
# These are left out of it where they are None.
_OPTIONAL_FIELDS = (
    "distance",
    "message",
    "warning",
    "trace",
    "output",
    "holds",
    "details",
    "fooled_at",
    "digest",
)


@dataclass(frozen=True, kw_only=True)
class Result:
    """Records what one attack achieved on one image. It is one line of `results.jsonl`.

    Where the run has no output folder, it also holds the images themselves.

    Attributes:
        image: The image's name, which is its path within the input.
        label: Its class, or for a multi-label model the tuple of its tags.
        status: `success` or `failure` if it was attacked. Otherwise it is `misclassified`, or
            `error` where the image could not be read or the attack could not be finished.
        queries: The evaluations of the target that the attack was charged for.
        prediction: The target's prediction for the final image.
        l2: The ℓ2 norm of the perturbation, for pixels in [0, 1].
        linf: Its ℓ∞ norm.
        distance: Its size in the threat's own unit.
        fooled_at: For an attack that sees only labels, the smallest distance at which the target
            was fooled, whether or not that is within ε.
        png_adversarial: Whether the final image still fools the target as an 8-bit PNG.
        holds: For a success on a target that answers at random, whether the example fools it in
            most of several fresh draws.
        message: Why the image was not attacked, or what went wrong.
        warning: Why a failure says nothing about robustness.
        trace: The pair `[queries, loss]` after each step, if `trace` was set.
        output: The NAME of the saved NAME.png and NAME.npy, within the output folder.
        digest: A hash of the clean image, by which `compare` pairs results.
        details: What a white-box attack or a grid search adds, such as the parameters of the
            transformation that fooled the target.
        evaluations: All evaluations of the target for this image, with those that are not charged.
        clean: The clean image, H×W×C in [0, 1].
        adversarial: The attack's final image, in the same form.
        png: The final image, encoded as a PNG.
    """

    image: str
    label: Label | None
    status: Status
    queries: int = 0
    prediction: Label | None = None
    l2: float = 0.0
    linf: float = 0.0
    distance: float | None = field(default=None, compare=False)
    fooled_at: float | None = None
    png_adversarial: bool = False
    holds: bool | None = None
    message: str | None = None
    warning: str | None = None
    trace: list[list[float]] | None = field(default=None, repr=False)
    output: str | None = None
    digest: str | None = field(default=None, repr=False, compare=False)
    details: dict[str, Any] | None = field(default=None, repr=False)
    evaluations: int = field(default=0, repr=False, compare=False)
    clean: np.ndarray | None = field(default=None, repr=False, compare=False)
    adversarial: np.ndarray | None = field(default=None, repr=False, compare=False)
    png: bytes | None = field(default=None, repr=False, compare=False)

    @property
    def attacked(self) -> bool:
        """Tells whether the attack ran to its end, with or without success."""
        return self.status in ("success", "failure")

    def as_record(self) -> dict[str, Any]:
        """Returns the JSON object that `results.jsonl` holds for this result."""
        record = {}
        for each in fields(self):
            if each.name in _UNSAVED_FIELDS:
                continue
            value = getattr(self, each.name)
            if value is not None or each.name not in _OPTIONAL_FIELDS:
                record[each.name] = value
        return record

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Result":
        """Returns the result that a line of `results.jsonl` holds. Unknown keys are ignored."""
        return cls(**known_fields(cls, record))


@dataclass(frozen=True, repr=False)
class AttackResults:
    """Holds the result of one attack for each image, and their summary.

    Reports and gates take this class. The public `Run` extends it with methods that call them, so
    the two are separate to avoid a circular import.
    """

    results: list[Result]
    summary: AttackSummary
    folder: Path | None = None

    @property
    def settings(self) -> SavedSettings:
        return self.summary["settings"]

    def figure(self, key: str) -> tuple[float | None, Interval]:
        """Returns a figure of the summary, such as `mean_queries`, and its 95% interval."""
        summary: Mapping[str, Any] = self.summary
        return summary[key], summary[f"{key}_interval"]


def known_fields(dataclass_type: Any, record: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the entries of a saved record that are fields of the dataclass.

    A later release may have written more. A tuple of tags, which JSON has made a list, is restored.
    """
    known = {each.name: record[each.name] for each in fields(dataclass_type) if each.name in record}
    for key in ("label", "prediction"):
        if isinstance(known.get(key), list):
            known[key] = tuple(known[key])
    return known
