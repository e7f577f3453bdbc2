"""Finding the scores among a model's outputs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.other_tasks import DETECTION, refuse_boxes
from prgf_tf.classifiers.replies.records import columns_of
from prgf_tf.core.errors import InputError

_USUAL_NAMES = ("logits", "probabilities", "probs", "predictions", "scores", "default")
_CLASS_LIKE = re.compile(r"(classes|labels|indices|ids)$", re.IGNORECASE)
_LABEL_LIKE = re.compile(r"class|label|pred", re.IGNORECASE)
ONLY_OUTPUT = ""
IMAGENET_WITH_BACKGROUND = 1001


class Reply(NamedTuple):
    """A model's answer to a batch. `classes` has the shape of `scores`."""

    scores: Any
    classes: Any = None

    @classmethod
    def of_labels(cls, labels: Any) -> "Reply":
        """A decision is a list of the best class alone. Yes or no is a saturated sigmoid."""
        if tf.is_tensor(labels):
            is_flag = labels.dtype == tf.bool
            return (
                cls(tf.cast(labels, "float32"))
                if is_flag
                else cls(tf.ones(tf.shape(labels)), labels)
            )
        labels = np.asarray(labels)
        return (
            cls(labels.astype("f")) if labels.dtype == bool else cls(np.ones(labels.shape), labels)
        )

    @classmethod
    def joined(cls, parts: Sequence["Reply"]) -> "Reply":
        columns = zip(*parts, strict=True)
        return cls(*(None if column[0] is None else np.concatenate(column) for column in columns))

    def as_rows(self, count: int) -> "Reply":
        """A table with a row for each of `count` images. Raises `ValueError` where it is none."""
        scores = np.asarray(self.scores)
        if count == 1 and scores.size == max(scores.shape, default=1):  # it may lack a batch axis
            scores = scores.reshape(1, -1)
        has_count = scores.shape[:1] == (count,) and scores.size
        if not has_count or sum(size != 1 for size in scores.shape[1:]) > 1:
            raise ValueError(
                f"the reply has the wrong {'shape' if has_count else 'count'}: {scores.shape} is "
                f"not one row of scores for each of {count} images"
            )
        is_listed = self.classes is not None and np.size(self.classes) == scores.size
        classes = np.reshape(self.classes, (count, -1)) if is_listed else None
        return Reply(scores.reshape(count, -1), classes)

    def first(self, count: int) -> "Reply":
        return Reply(*(None if table is None else table[:count] for table in self))


@dataclass(frozen=True)
class TensorInfo:
    """An input or output. `dtype` is TensorFlow's name for it, and `shape` includes the batch."""

    dtype: str
    shape: tuple[int | None, ...] | None

    @classmethod
    def of(cls, tensor: Any) -> "TensorInfo":
        if not (tf.is_tensor(tensor) or isinstance(tensor, tf.TensorSpec)):
            array = np.asarray(tensor)
            return cls(array.dtype.name, array.shape)
        return cls(tensor.dtype.name, None if tensor.shape.rank is None else tuple(tensor.shape))

    @property
    def may_be_scores(self) -> bool:
        quantized = self.dtype in ("uint8", "int8") and len(self.shape or ()) == 2
        if self.shape is not None and sum(size != 1 for size in self.shape[1:]) > 1:
            return False
        return "float" in self.dtype or quantized

    @property
    def is_label(self) -> bool:
        """One whole number, name or flag for each image."""
        return not self.may_be_scores and all(size == 1 for size in (self.shape or ())[1:])

    def __str__(self) -> str:
        sizes = "..." if self.shape is None else ", ".join(str(s or "any") for s in self.shape)
        return f"{self.dtype} [{sizes}]"


def listed(tensors: Mapping[str, TensorInfo]) -> str:
    return ", ".join(f"{name} ({info})" for name, info in sorted(tensors.items()))


def choose_output(outputs: Mapping[str, TensorInfo], wanted: str | None, guess: bool = True) -> str:
    """The name of the output with one score a class, or else with the label.

    With `guess`, a usual name breaks a tie."""
    refuse_boxes({name: info for name, info in outputs.items() if wanted is None})
    if wanted is not None and wanted not in outputs:
        raise InputError(f"there is no output `{wanted}`; the outputs are {listed(outputs)}")
    fitting = [n for n, info in outputs.items() if info.may_be_scores and wanted in (None, n)]
    if not fitting:
        labels = [n for n, info in outputs.items() if info.is_label and wanted in (None, n)]
        if not labels:
            has_maps = any(len(info.shape or ()) > 2 for info in outputs.values())
            raise InputError(
                f"it returns only {listed(outputs)}, and neither the classes' scores nor one class "
                "for each image" + f". {DETECTION}, and nor are maps of features" * has_maps
            )
        return min(labels, key=lambda n: ("int" not in outputs[n].dtype, not _LABEL_LIKE.search(n)))
    if guess and (usual := [name for name in _USUAL_NAMES if name in fitting]):
        return usual[0]
    likely = [n for n in fitting if "float" in outputs[n].dtype and not _CLASS_LIKE.search(n)]
    if len(likely or fitting) == 1:
        return (likely or fitting)[0]
    raise InputError(
        f"several outputs could be the scores: {listed({n: outputs[n] for n in fitting})}. "
        "Choose one with --output_name, or `output_name` in a card"
    )


def choose_classes(outputs: Mapping[str, TensorInfo], scores: str) -> str | None:
    """The output that may say which class each score is for, as in a top-k list."""
    if outputs[scores].is_label:
        return None
    shape = outputs[scores].shape

    def fits(name: str, info: TensorInfo) -> bool:
        if name == scores or ("float" in info.dtype and not _CLASS_LIKE.search(name)):
            return False
        if info.shape is None or shape is None:
            return info.shape == shape
        pairs = zip(info.shape, shape, strict=False)
        return len(info.shape) == len(shape) and all(a == b or None in (a, b) for a, b in pairs)

    fitting = [name for name, info in outputs.items() if fits(name, info)]
    return min(fitting, key=lambda name: "int" not in outputs[name].dtype, default=None)


def named_outputs(outputs: Any) -> Mapping[str, Any]:
    """What a model returned, be it one array, several, a dict, or a record for each image."""
    if isinstance(outputs, Mapping):
        return outputs
    if not isinstance(outputs, list | tuple):
        return {ONLY_OUTPUT: outputs}
    are_columns = len({getattr(output, "dtype", None) for output in outputs}) > 1
    if all(len(getattr(output, "shape", ())) > 1 - are_columns for output in outputs):
        return {str(index): output for index, output in enumerate(outputs)}
    columns: Mapping[str, Any] | None = columns_of(outputs)
    return columns or {ONLY_OUTPUT: outputs}


def pick_reply(outputs: Any, wanted: str | None) -> Reply:
    refuse_boxes(None if wanted else outputs)
    named = named_outputs(outputs)
    wanted = None if ONLY_OUTPUT in named else wanted
    infos = {name or "scores": TensorInfo.of(value) for name, value in named.items()}
    values = dict(zip(infos, named.values(), strict=True))
    first = next(iter(infos.values()), None)
    if len(infos) == 1 and first and len(first.shape or ()) == 2 and not (wanted or first.is_label):
        return Reply(*values.values())  # a row an image is scores, even of whole numbers
    scores = choose_output(infos, wanted)
    if infos[scores].is_label:
        return Reply.of_labels(values[scores])
    classes = choose_classes(infos, scores)
    return Reply(values[scores], None if classes is None else values[classes])
