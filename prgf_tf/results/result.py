"""What became of one image."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from prgf_tf.core.goal import Label

Status = Literal["success", "failure", "misclassified", "error"]

FRESH_DRAWS = 9
_OPTIONAL = (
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
_NOT_SAVED = ("clean", "adversarial", "png", "evaluations")


@dataclass(frozen=True, kw_only=True)
class Result:
    """One line of `results.jsonl`. Without an output folder it holds the images too."""

    image: str
    label: Label | None
    status: Status
    queries: int = 0
    prediction: Label | None = None
    l2: float = 0.0
    linf: float = 0.0
    distance: float | None = field(default=None, compare=False)  # in the threat's unit
    fooled_at: float | None = None  # the smallest distance, for an attack on labels
    png_adversarial: bool = False
    holds: bool | None = None  # in most of the fresh draws of a target that answers at random
    message: str | None = None  # why the image was not attacked, or what went wrong
    warning: str | None = None  # why a failure says nothing about robustness
    trace: list[list[float]] | None = field(default=None, repr=False)
    output: str | None = None  # NAME of the saved NAME.png and NAME.npy
    digest: str | None = field(default=None, repr=False, compare=False)  # of the clean image
    details: dict[str, Any] | None = field(default=None, repr=False)  # of gradients or a grid
    evaluations: int = field(default=0, repr=False, compare=False)  # the free ones too
    clean: np.ndarray | None = field(default=None, repr=False, compare=False)
    adversarial: np.ndarray | None = field(default=None, repr=False, compare=False)
    png: bytes | None = field(default=None, repr=False, compare=False)

    @property
    def attacked(self) -> bool:
        return self.status in ("success", "failure")

    def as_record(self) -> dict[str, Any]:
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NOT_SAVED}
        return {k: v for k, v in values.items() if v is not None or k not in _OPTIONAL}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Result":
        return cls(**known_fields(cls, record))


def known_fields(kind: Any, record: Mapping[str, Any]) -> dict[str, Any]:
    """Those that this release knows of. JSON has made a list of each tuple of tags."""
    known = {each.name: record[each.name] for each in fields(kind) if each.name in record}
    tags = (key for key in ("label", "prediction") if isinstance(known.get(key), list))
    return known | {key: tuple(known[key]) for key in tags}
