"""Recognises models that take images but do not pick one class, and words their refusal.

Those are detectors, embeddings, regressions, and models for videos or volumes. Each message says
what the model is, and what the user can give instead.
"""

import re
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError

EMBEDDING_ADVICE = (
    "An embedding has no classes. Give a function that adds your head, or that returns the "
    "similarity to each class's prototype"
)
DETECTION_ADVICE = "Object detection and segmentation are not supported"
REGRESSION_ADVICE = "Its outputs are values, and no classes that an attack could change"
VOLUME_ADVICE = "Volumes and videos are not supported"
_ZERO_SHOT_ADVICE = (
    "For zero-shot use, give a function that returns the similarity of each image to the text "
    "embeddings of your prompts, one for each class"
)
_GENERAL_ADVICE = "Give a model that has a score for each class"

# The patterns are searched for in a model's description, in this order. The first match counts.
_ADVICE_BY_PATTERN = {
    r"Detection|Segmentation": DETECTION_ADVICE,
    r"Video|Timesformer|Vivit": VOLUME_ADVICE,
    r"(CLIP|Sigl[iI]p2?|Align|Blip|DualEncoder)(Model)?$|ZeroShot": _ZERO_SHOT_ADVICE,
    r"Model(WithProjection)?$|without a head": EMBEDDING_ADVICE,
}
_BOX_OUTPUT_NAME = re.compile(r"(^|_|b)box(es)?($|_|:)", re.IGNORECASE)


class TrainedFor(Enum):
    """What a loss trains a model for, where that is not to pick one class."""

    REGRESSION = auto()
    TAGS = auto()  # each output is a yes or no of its own, as in a multi-label model


class TrainingLoss(NamedTuple):
    """The loss that a model declares for its scores."""

    name: str
    trained_for: TrainedFor
    takes_logits: bool = False  # it was made with `from_logits=True`


def regression_refusal(loss: TrainingLoss) -> InputError:
    """Returns the error for a model whose loss shows it to be a regression."""
    return InputError(
        f"its loss is {loss.name}, so it is a regression. {REGRESSION_ADVICE}. If it is a "
        'classifier all the same, set `outputs = "logits"` or `"probabilities"`, or '
        "`multi_label = true`, in a card"
    )


def not_a_classifier_message(description: str) -> str:
    """Returns the refusal of a model that is described by its class, such as "a CLIPModel"."""
    return f"it is {description}, and no image classifier. {_advice_for(description)}"


def _advice_for(description: str) -> str:
    for pattern, advice in _ADVICE_BY_PATTERN.items():
        if re.search(pattern, description):
            return advice
    return _GENERAL_ADVICE


def refuse_boxes(outputs: Any) -> None:
    """Raises `InputError` if a model's outputs are those of an object detector.

    A detector gives several boxes for each image, which makes three axes: image, box and
    coordinate. A classifier may give one box beside its scores, and is not refused.
    """
    is_list_by_image = isinstance(outputs, Sequence) and len(outputs) > 0
    named_outputs = outputs[0] if is_list_by_image else outputs
    if not isinstance(named_outputs, Mapping):
        if not hasattr(named_outputs, "boxes"):
            return
        named_outputs = {"boxes": named_outputs.boxes}
    for name, value in named_outputs.items():
        shape = getattr(value, "shape", ())
        axes = len(shape) if shape else 3  # without a shape, the name alone decides
        if is_list_by_image:
            axes += 1
        if _BOX_OUTPUT_NAME.search(str(name)) and axes > 2:
            raise InputError(
                f"it returns `{name}`, so it is a detector of boxes. {DETECTION_ADVICE}"
            )
