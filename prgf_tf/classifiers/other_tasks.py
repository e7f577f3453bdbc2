"""Models that take images and do not pick one class. Each refusal says what the model is."""

import re
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError

ADVICE = "Give a model that has a score for each class"
EMBEDDINGS = (
    "An embedding has no classes. Give a function that adds your head, or that returns the "
    "similarity to each class's prototype"
)
DETECTION = "Object detection and segmentation are not supported"
REGRESSION = "Its outputs are values, and no classes that an attack could change"
VOLUMES = "Volumes and videos are not supported"
_ZERO_SHOT = (
    "For zero-shot use, give a function that returns the similarity of each image to the text "
    "embeddings of your prompts, one for each class"
)
_BY_NAME = {
    r"Detection|Segmentation": DETECTION,
    r"Video|Timesformer|Vivit": VOLUMES,
    r"(CLIP|Sigl[iI]p2?|Align|Blip|DualEncoder)(Model)?$|ZeroShot": _ZERO_SHOT,
    r"Model(WithProjection)?$|without a head": EMBEDDINGS,
}
_BOXES = re.compile(r"(^|_|b)box(es)?($|_|:)", re.IGNORECASE)


class TrainedFor(Enum):
    """What a loss trains a model for, where that is not to pick one class."""

    REGRESSION = auto()
    TAGS = auto()


class Loss(NamedTuple):
    """The loss that a model declares for its scores."""

    name: str
    trained_for: TrainedFor
    takes_logits: bool = False


def regression_refusal(loss: Loss) -> InputError:
    return InputError(
        f"its loss is {loss.name}, so it is a regression. {REGRESSION}. If it is a classifier all "
        'the same, set `outputs = "logits"` or `"probabilities"`, or `multi_label = true`, in '
        "a card"
    )


def no_classifier(what: str) -> str:
    advice = next((text for name, text in _BY_NAME.items() if re.search(name, what)), ADVICE)
    return f"it is {what}, and no image classifier. {advice}"


def refuse_boxes(outputs: Any) -> None:
    """A detector gives several for each image. A classifier may give one beside its scores."""
    is_by_image = isinstance(outputs, Sequence) and len(outputs) > 0
    named = outputs[0] if is_by_image else outputs
    if not isinstance(named, Mapping):
        named = {"boxes": named.boxes} if hasattr(named, "boxes") else {}
    for name, value in named.items():
        axes = len(getattr(value, "shape", ()) or "...") + is_by_image
        if _BOXES.search(str(name)) and axes > 2:
            raise InputError(f"it returns `{name}`, so it is a detector of boxes. {DETECTION}")
