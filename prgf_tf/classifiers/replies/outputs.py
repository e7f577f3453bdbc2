"""Finds the scores among a model's outputs, and defines `Reply`, which carries them.

Where a model declares its outputs, `choose_output` and `choose_classes` pick from that description
before any call. Where it does not, `pick_reply` searches what a call has returned.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.other_tasks import DETECTION_ADVICE, refuse_boxes
from prgf_tf.core.errors import InputError

# This is the width of an ImageNet model that has a background class before the 1,000 real ones.
IMAGENET_WITH_BACKGROUND = 1001

# `named_outputs` gives this name to an output that has none.
_UNNAMED_OUTPUT = ""
# Outputs with these names are taken for the scores, in this order of preference.
_USUAL_SCORE_NAMES = ("logits", "probabilities", "probs", "predictions", "scores", "default")
# An output with such a name may hold classes even though its type is float.
_CLASSES_NAME = re.compile(r"(classes|labels|indices|ids)$", re.IGNORECASE)
# Of several outputs with one value for each image, one with such a name is likelier the label.
_LABEL_NAME = re.compile(r"class|label|pred", re.IGNORECASE)


class Reply(NamedTuple):
    """Holds a model's output for a batch, as NumPy arrays or as tensors.

    Attributes:
        scores: The logits or probabilities. After `as_rows`, their shape is [images, scores].
        classes: The class of each score, by number or by name, in the shape of `scores`. It is
            None if the model returns nothing that could be such a list.
    """

    scores: Any
    classes: Any = None

    @classmethod
    def of_labels(cls, labels: Any) -> "Reply":
        """Returns the reply of a model that gives only its decision for each image.

        A class becomes a top-k list of length one, with the score 1. A boolean becomes the output
        of a saturated sigmoid, which is 0 or 1.
        """
        if tf.is_tensor(labels):
            if labels.dtype == tf.bool:
                return cls(tf.cast(labels, "float32"))
            return cls(tf.ones(tf.shape(labels)), labels)
        labels = np.asarray(labels)
        if labels.dtype == bool:
            return cls(labels.astype(np.float32))
        return cls(np.ones(labels.shape), labels)

    @classmethod
    def joined(cls, parts: Sequence["Reply"]) -> "Reply":
        """Concatenates one or more replies along the batch axis."""
        scores = np.concatenate([part.scores for part in parts])
        if parts[0].classes is None:
            return cls(scores)
        return cls(scores, np.concatenate([part.classes for part in parts]))

    def as_rows(self, count: int) -> "Reply":
        """Returns the reply as NumPy arrays with one row for each of `count` images.

        Raises `ValueError` if the scores have no such form. Classes that do not match the scores
        one for one are dropped.
        """
        scores = np.asarray(self.scores)
        is_vector = scores.size == max(scores.shape, default=1)
        if count == 1 and is_vector:  # The reply for a single image may lack a batch axis.
            scores = scores.reshape(1, -1)
        has_right_count = scores.shape[:1] == (count,) and scores.size > 0
        if not has_right_count or not _is_one_row_per_image(scores.shape):
            what = "shape" if has_right_count else "count"
            raise ValueError(
                f"the reply has the wrong {what}: {scores.shape} is not one row of scores for "
                f"each of {count} images"
            )
        classes = None
        if self.classes is not None and np.size(self.classes) == scores.size:
            classes = np.reshape(self.classes, (count, -1))
        return Reply(scores.reshape(count, -1), classes)

    def first(self, count: int) -> "Reply":
        """Returns the rows of the first `count` images."""
        classes = None if self.classes is None else self.classes[:count]
        return Reply(self.scores[:count], classes)


@dataclass(frozen=True)
class TensorInfo:
    """Describes one input or output of a model.

    Attributes:
        dtype: TensorFlow's name for the type, such as "float32" or "string".
        shape: The shape with its batch axis. A free axis is None, and so is the whole shape if even
            its rank is unknown.
    """

    dtype: str
    shape: tuple[int | None, ...] | None

    @classmethod
    def of(cls, tensor: Any) -> "TensorInfo":
        """Describes a tensor, a `tf.TensorSpec`, or anything that NumPy can make an array of."""
        if tf.is_tensor(tensor) or isinstance(tensor, tf.TensorSpec):
            shape = None if tensor.shape.rank is None else tuple(tensor.shape)
            return cls(tensor.dtype.name, shape)
        array = np.asarray(tensor)
        return cls(array.dtype.name, array.shape)

    @property
    def rank(self) -> int:
        """Returns the number of axes, which counts as 0 if it is unknown."""
        return 0 if self.shape is None else len(self.shape)

    @property
    def may_be_scores(self) -> bool:
        """Tells whether this can be a row of floats, or of quantised scores, for each image."""
        if self.shape is not None and not _is_one_row_per_image(self.shape):
            return False
        is_quantised = self.dtype in ("uint8", "int8") and self.rank == 2
        return "float" in self.dtype or is_quantised

    @property
    def is_label(self) -> bool:
        """Tells whether this is one integer, name or boolean for each image."""
        sizes_per_image = self.shape[1:] if self.shape else ()
        return not self.may_be_scores and all(size == 1 for size in sizes_per_image)

    def __str__(self) -> str:
        if self.shape is None:
            return f"{self.dtype} [...]"
        sizes = ", ".join(str(size or "any") for size in self.shape)
        return f"{self.dtype} [{sizes}]"


def _is_one_row_per_image(shape: Sequence[int | None]) -> bool:
    """Tells whether at most one axis after the batch has a size other than 1."""
    longer_axes = [size for size in shape[1:] if size != 1]
    return len(longer_axes) <= 1


def describe_tensors(tensors: Mapping[str, TensorInfo]) -> str:
    """Lists inputs or outputs for a message, as in "logits (float32 [any, 10])"."""
    return ", ".join(f"{name} ({info})" for name, info in sorted(tensors.items()))


# Choosing among outputs by their names, types and shapes.


def choose_output(outputs: Mapping[str, TensorInfo], wanted: str | None, guess: bool = True) -> str:
    """Returns the name of the output that holds the scores, or else of the one with the label.

    `wanted` is the output that the user has named, if any. With `guess`, a usual name such as
    "logits" decides between several that fit. Raises `InputError` if there is no clear choice.
    """
    if wanted is None:
        refuse_boxes(dict(outputs))
        candidates = list(outputs)
    elif wanted in outputs:
        candidates = [wanted]
    else:
        raise InputError(
            f"there is no output `{wanted}`; the outputs are {describe_tensors(outputs)}"
        )

    fitting = {name: outputs[name] for name in candidates if outputs[name].may_be_scores}
    if fitting:
        return _choose_scores(fitting, guess)
    labels = {name: outputs[name] for name in candidates if outputs[name].is_label}
    if labels:
        return _choose_label(labels)

    message = (
        f"it returns only {describe_tensors(outputs)}, and neither the classes' scores nor one "
        "class for each image"
    )
    if any(info.rank > 2 for info in outputs.values()):
        message += f". {DETECTION_ADVICE}, and nor are maps of features"
    raise InputError(message)


def _choose_scores(fitting: Mapping[str, TensorInfo], guess: bool) -> str:
    """Chooses among outputs that all have the type and shape of scores."""
    if guess:
        for name in _USUAL_SCORE_NAMES:
            if name in fitting:
                return name
    likeliest = [name for name, info in fitting.items() if not _may_hold_classes(name, info)]
    if not likeliest:
        likeliest = list(fitting)
    if len(likeliest) == 1:
        return likeliest[0]
    raise InputError(
        f"several outputs could be the scores: {describe_tensors(fitting)}. "
        "Choose one with --output_name, or `output_name` in a card"
    )


def _choose_label(labels: Mapping[str, TensorInfo]) -> str:
    """Chooses among outputs with one value for each image: integers first, and then by name."""

    def preference(name: str) -> tuple[bool, bool]:
        return "int" in labels[name].dtype, bool(_LABEL_NAME.search(name))

    return max(labels, key=preference)


def choose_classes(outputs: Mapping[str, TensorInfo], scores: str) -> str | None:
    """Returns the name of the output that may give each score's class, as in a top-k list.

    `scores` names the output with the scores. Class numbers are preferred to class names.
    """
    if outputs[scores].is_label:
        return None
    fitting = []
    for name, info in outputs.items():
        if name == scores or not _may_hold_classes(name, info):
            continue
        if _shapes_match(info.shape, outputs[scores].shape):
            fitting.append(name)
    return max(fitting, key=lambda name: "int" in outputs[name].dtype, default=None)


def _may_hold_classes(name: str, info: TensorInfo) -> bool:
    """Tells whether an output is of another type than float, or is named as classes are."""
    return "float" not in info.dtype or bool(_CLASSES_NAME.search(name))


def _shapes_match(first: Sequence[int | None] | None, second: Sequence[int | None] | None) -> bool:
    """Compares shapes. A free axis matches any size, but an unknown rank matches only another."""
    if first is None or second is None:
        return first == second
    if len(first) != len(second):
        return False
    return all(a == b or None in (a, b) for a, b in zip(first, second, strict=True))


# Searching what a call has returned.


def pick_reply(outputs: Any, wanted: str | None) -> Reply:
    """Returns the reply in a model's return value, which `named_outputs` must be able to read.

    `wanted` is the output that the user has named, if any.
    """
    if not wanted:
        refuse_boxes(outputs)
    named = named_outputs(outputs)
    if _UNNAMED_OUTPUT in named:
        wanted = None
    infos = {name or "scores": TensorInfo.of(value) for name, value in named.items()}
    values = dict(zip(infos, named.values(), strict=True))

    if len(infos) == 1 and not wanted:
        # A sole output with a row for each image is the scores, even if those are integers.
        [(only_name, only_info)] = infos.items()
        if only_info.rank == 2 and not only_info.is_label:
            return Reply(values[only_name])

    scores_name = choose_output(infos, wanted)
    if infos[scores_name].is_label:
        return Reply.of_labels(values[scores_name])
    classes_name = choose_classes(infos, scores_name)
    classes = None if classes_name is None else values[classes_name]
    return Reply(values[scores_name], classes)


def named_outputs(outputs: Any) -> Mapping[str, Any]:
    """Returns a model's return value as a mapping from names to whole batches.

    The value may be one array, a dict, a sequence of arrays, which are named by their positions, or
    a sequence with a record for each image, as JSON and many libraries give it.
    """
    if isinstance(outputs, Mapping):
        return outputs
    if not isinstance(outputs, list | tuple):
        return {_UNNAMED_OUTPUT: outputs}
    if _are_separate_outputs(outputs):
        return {str(index): output for index, output in enumerate(outputs)}
    columns = _records_to_columns(outputs)
    if columns:
        return columns
    return {_UNNAMED_OUTPUT: outputs}


def _are_separate_outputs(items: Sequence[Any]) -> bool:
    """Tells whether each item is an output for the whole batch, and not one image's part.

    Vectors of one type are taken for the images' rows. Vectors of different types cannot be that.
    """
    dtypes = {getattr(item, "dtype", None) for item in items}
    min_rank = 1 if len(dtypes) > 1 else 2
    return all(len(getattr(item, "shape", ())) >= min_rank for item in items)


def _records_to_columns(records: Sequence[Any]) -> dict[str, np.ndarray]:
    """Turns a record for each image, of one or more, into an array for each field.

    The result is empty if the records are plain rows of numbers.
    """
    try:
        rows = [_record_fields(record) for record in records]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError("its replies for the images differ in length or in form") from error


def _record_fields(record: Any) -> Mapping[str, Any]:
    """Returns one image's record as a mapping from fields to values, or else an empty mapping.

    A record may be {field: values}, {class: score}, a single (name, score), or a list of
    (class, score) or of {field: value}.
    """
    if isinstance(record, Mapping):
        if _maps_classes_to_scores(record):
            return {"classes": list(record), "scores": list(record.values())}
        return record
    if not isinstance(record, list | tuple) or not record:
        return {}
    is_single_entry = isinstance(record[0], str) and _is_class_and_score(record)
    entries = [record] if is_single_entry else record
    first = entries[0]
    if isinstance(first, Mapping):
        return {name: [entry[name] for entry in entries] for name in first}
    if isinstance(first, list | tuple) and _is_class_and_score(first):
        return {
            "classes": [entry[0] for entry in entries],
            "scores": [float(entry[-1]) for entry in entries],
        }
    return {}


def _maps_classes_to_scores(record: Mapping[Any, Any]) -> bool:
    values = record.values()
    return len(record) > 1 and all(isinstance(value, float | np.floating) for value in values)


def _is_class_and_score(entry: Sequence[Any]) -> bool:
    """Recognises (class, score), and the (class, name, score) of Keras's `decode_predictions`."""
    if len(entry) not in (2, 3):
        return False
    return isinstance(entry[0], str | int | np.integer) and isinstance(entry[-1], Real)
