"""Images within serialised `tf.Example` messages, as TFX and Estimator models take them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.replies.outputs import TensorInfo, describe_tensors
from prgf_tf.core.errors import InputError

_USUAL_ENCODINGS = {"string": "png", "float32": "floats", "int64": "integers"}
_LISTS = {"string": "bytes", "float32": "float", "int64": "int64"}
_IMAGE_LIKE = re.compile(r"image|img|pixel|png|jpe?g|encoded", re.IGNORECASE)
_COMPLAINT = re.compile(r"Feature: \S+ \(data type: \w+\) is required|Could not parse example")
ASK_FOR_FEATURE = 'name the feature that holds the image in a card: example_feature = "NAME"'


class Feature(NamedTuple):
    info: TensorInfo  # without a batch axis
    is_required: bool


@dataclass(frozen=True)
class ExampleForm:
    feature: str
    encoding: str
    shape: tuple[int | None, ...]  # of an image, as far as the feature tells
    others: bytes  # an Example with the other features

    def wrapped(self, values: tf.Tensor) -> tf.Tensor:
        """An Example for each file, or for each image of numbers."""
        if values.dtype != tf.string:
            values = tf.cast(values, tf.float32 if self.encoding == "floats" else tf.int64)
        kind, count = _LISTS[values.dtype.name], tf.shape(values)[0]
        listed_values = _message(f"{kind.title()}List", value=tf.reshape(values, [count, -1]))
        entry = _message(
            "Features.FeatureEntry",
            key=tf.fill([count, 1], self.feature),
            value=_message("Feature", **{f"{kind}_list": listed_values}),
        )
        example = _message("Example", features=_message("Features", feature=entry))
        return tf.strings.join([example[:, 0], self.others])  # joined messages merge


def _message(kind: str, **fields: tf.Tensor) -> tf.Tensor:
    """A column of them, from a row of values for each field."""
    shapes = tf.stack([tf.shape(values) for values in fields.values()], axis=1)
    sizes = tf.tile(shapes[1:], [shapes[0, 0], 1])
    return tf.io.encode_proto(sizes, [*fields.values()], [*fields], f"tensorflow.{kind}")[:, None]


def example_form(
    features: Mapping[str, Feature] | None, card: Card, values: Mapping[str, Any]
) -> ExampleForm:
    """`features` are those that the model parses, where they are known."""
    known = features or {}
    infos = {name: feature.info for name, feature in known.items()}
    for wanted in filter(None, [card.example_feature, *values] if features else []):
        if wanted not in known:
            raise InputError(
                f"its tf.Example has no feature `{wanted}`, only {describe_tensors(infos)}"
            )
    name = card.example_feature or _choose({n: f for n, f in known.items() if n not in values})
    if missing := [n for n, f in known.items() if f.is_required and n not in (name, *values)]:
        raise InputError(
            f"its tf.Example needs the feature `{missing[0]}` too. Give it in a card: "
            f'other_inputs = {{ "{missing[0]}" = VALUE }}'
        )
    info = infos.get(name, TensorInfo("string", None))
    encoding = card.encoding or _USUAL_ENCODINGS[info.dtype]
    shape = _image_shape(info, card) if info.dtype != "string" else (None, None, None)
    return ExampleForm(name, encoding, shape, _serialised(values, infos))


def _choose(features: Mapping[str, Feature]) -> str:
    fitting = list(features)
    is_large = {n: any(size != 1 for size in f.info.shape or ()) for n, f in features.items()}
    for likely in (
        [n for n, f in features.items() if f.info.dtype == "string" or is_large[n]],
        [n for n, f in features.items() if f.is_required],
        list(filter(_IMAGE_LIKE.search, features)),
    ):
        fitting = [each for each in fitting if each in likely] or fitting
    if len(fitting) != 1:
        which = (
            f" with {describe_tensors({n: f.info for n, f in features.items()})}"
            if features
            else ""
        )
        raise InputError(f"it takes a tf.Example{which}; {ASK_FOR_FEATURE}")
    return fitting[0]


def _image_shape(info: TensorInfo, card: Card) -> tuple[int | None, ...]:
    shape = info.shape or (None,)
    if len(shape) in (2, 3):
        return (*shape, 1)[:3]
    if not (shape[0] and card.image_size):
        return None, None, None
    channels, rest = divmod(shape[0], card.image_size[0] * card.image_size[1])
    if rest:
        raise InputError(f"its feature has {shape[0]} values, which no image of that size has")
    return None, None, channels


def _serialised(values: Mapping[str, Any], infos: Mapping[str, TensorInfo]) -> bytes:
    example = tf.train.Example()
    for name, value in values.items():
        items = np.ravel(value).tolist()
        usual = {"U": "string", "f": "float32"}.get(np.asarray(value).dtype.kind, "int64")
        kind = _LISTS[infos[name].dtype if name in infos else usual]
        try:
            given = map(tf.compat.as_bytes, items) if kind == "bytes" else items
            getattr(example.features.feature[name], f"{kind}_list").value.extend(given)
        except (TypeError, ValueError):
            raise InputError(f"`other_inputs`: {value!r} does not fit `{name}`") from None
    return example.SerializeToString(deterministic=True)


def is_complaint_about_example(error: str) -> bool:
    """Tells whether TensorFlow got no Example, or one that lacks a feature."""
    return bool(_COMPLAINT.search(error))


def parsed_features(function: Any) -> dict[str, Feature] | None:
    """What a concrete function reads from Examples. None where it parses none."""
    definition = function.graph.as_graph_def()
    scopes = [definition.node, *(each.node_def for each in definition.library.function)]
    found = [
        dict(_features(node, {each.name: each for each in nodes}))
        for nodes in scopes
        for node in nodes
        if node.op in ("ParseExample", "ParseExampleV2")
    ]
    return {name: feature for each in found for name, feature in each.items()} if found else None


def _features(node: Any, nodes: Mapping[str, Any]) -> Iterator[tuple[str, Feature]]:
    def constant(reference: str) -> np.ndarray | None:
        source = nodes.get(reference.partition(":")[0])
        is_constant = source is not None and source.op == "Const"
        return tf.make_ndarray(source.attr["value"].tensor).ravel() if is_constant else None  # type: ignore[union-attr]

    dense = list(node.attr["Tdense"].list.type)
    types = [*node.attr["sparse_types"].list.type, *dense]
    inputs = [name for name in node.input if not name.startswith("^")]
    last_key = len(inputs) - len(dense)  # a default for each dense feature follows
    keys = [constant(name) for name in inputs[2:last_key]]
    names = [key.decode() for each in keys if each is not None for key in each]
    if node.op == "ParseExampleV2":
        types += node.attr["ragged_value_types"].list.type
    first_dense = len(node.attr["sparse_types"].list.type)
    for index, (name, kind) in enumerate(zip(names, types, strict=False)):
        shape, is_required = (None,), False
        if 0 <= (place := index - first_dense) < len(dense):
            shape = tuple(tf.TensorShape(node.attr["dense_shapes"].list.shape[place]))
            default = constant(inputs[last_key + place])
            is_required = default is not None and not default.size
        yield name, Feature(TensorInfo(tf.as_dtype(kind).name, shape), is_required)
