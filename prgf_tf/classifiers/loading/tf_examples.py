"""Puts images into serialised `tf.Example` messages, as TFX and Estimator models take them.

`parsed_features` reads from a model's graph which features it expects. `example_form` chooses the
one that holds the image, and returns an `ExampleForm`, which builds the messages.
"""

import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.replies.outputs import TensorInfo, describe_tensors
from prgf_tf.core.errors import InputError

ASK_FOR_FEATURE = 'name the feature that holds the image in a card: example_feature = "NAME"'

_DEFAULT_ENCODING_BY_DTYPE = {"string": "png", "float32": "floats", "int64": "integers"}
# A feature holds its values in a `bytes_list`, a `float_list` or an `int64_list`.
_LIST_KIND_BY_DTYPE = {"string": "bytes", "float32": "float", "int64": "int64"}
_DTYPE_BY_NUMPY_KIND = {"U": "string", "f": "float32"}  # any other kind is sent as int64
_UNKNOWN_IMAGE_SHAPE = (None, None, None)

_IMAGE_FEATURE_NAME = re.compile(r"image|img|pixel|png|jpe?g|encoded", re.IGNORECASE)
_PARSING_ERROR = re.compile(r"Feature: \S+ \(data type: \w+\) is required|Could not parse example")


class ExampleFeature(NamedTuple):
    """A feature that a model reads from its Examples."""

    info: TensorInfo  # its shape has no batch axis
    is_required: bool


@dataclass(frozen=True)
class ExampleForm:
    """How an image becomes an Example.

    Attributes:
        feature: The name of the feature that holds the image.
        encoding: How the image is stored there: "png", "raw", "floats" or "integers".
        shape: The height, width and channels of an image, as far as the feature tells them.
        other_features: A serialised Example with the values of all other features.
    """

    feature: str
    encoding: str
    shape: tuple[int | None, ...]
    other_features: bytes

    def wrapped(self, values: tf.Tensor) -> tf.Tensor:
        """Returns a serialised Example for each of a batch of strings, or of images as numbers."""
        if values.dtype != tf.string:
            values = tf.cast(values, tf.float32 if self.encoding == "floats" else tf.int64)
        list_kind = _LIST_KIND_BY_DTYPE[values.dtype.name]
        count = tf.shape(values)[0]
        value_list = _encode(f"{list_kind.title()}List", value=tf.reshape(values, [count, -1]))
        entry = _encode(
            "Features.FeatureEntry",
            key=tf.fill([count, 1], self.feature),
            value=_encode("Feature", **{f"{list_kind}_list": value_list}),
        )
        example = _encode("Example", features=_encode("Features", feature=entry))
        # Two serialised messages that follow each other are parsed as one, with the fields of both.
        return tf.strings.join([example[:, 0], self.other_features])


def _encode(message_type: str, **fields: tf.Tensor) -> tf.Tensor:
    """Returns serialised protobuf messages, [batch, 1], from fields that are [batch, value]."""
    shapes = tf.stack([tf.shape(values) for values in fields.values()], axis=1)  # [2, field]
    value_counts = tf.tile(shapes[1:], [shapes[0, 0], 1])  # [batch, field]
    messages = tf.io.encode_proto(
        value_counts, list(fields.values()), list(fields), f"tensorflow.{message_type}"
    )
    return messages[:, None]


def example_form(
    features: Mapping[str, ExampleFeature] | None, card: Card, values: Mapping[str, Any]
) -> ExampleForm:
    """Chooses the feature that holds the image, and its encoding.

    Args:
        features: The features that the model reads, or None if they are not known.
        card: The card, which may name the feature and its encoding.
        values: The values that the user has given for other features.

    Raises:
        InputError: If the image's feature cannot be told, if the card names a feature that the
            model does not read, or if a required feature has no value.
    """
    known = features or {}
    infos = {name: feature.info for name, feature in known.items()}
    if known:
        for name in (card.example_feature, *values):
            if name and name not in known:
                raise InputError(
                    f"its tf.Example has no feature `{name}`, only {describe_tensors(infos)}"
                )

    without_value = {name: feature for name, feature in known.items() if name not in values}
    image_feature = card.example_feature or _choose_image_feature(without_value)
    for name, feature in without_value.items():
        if feature.is_required and name != image_feature:
            raise InputError(
                f"its tf.Example needs the feature `{name}` too. Give it in a card: "
                f'other_inputs = {{ "{name}" = VALUE }}'
            )

    info = infos.get(image_feature, TensorInfo("string", None))
    return ExampleForm(
        feature=image_feature,
        encoding=card.encoding or _DEFAULT_ENCODING_BY_DTYPE[info.dtype],
        shape=_image_shape(info, card),
        other_features=_serialise_features(values, infos),
    )


def narrow_down(candidates: list[str], preferences: Sequence[Container[str]]) -> list[str]:
    """Keeps the candidates that each preference holds, in turn, unless that would leave none."""
    for preference in preferences:
        preferred = [candidate for candidate in candidates if candidate in preference]
        if preferred:
            candidates = preferred
    return candidates


def _choose_image_feature(features: Mapping[str, ExampleFeature]) -> str:
    """Returns the feature that is likeliest to hold the image, by its type, need and name."""
    infos = {name: feature.info for name, feature in features.items()}
    large_enough = {name for name, info in infos.items() if _can_hold_image(info)}
    required = {name for name, feature in features.items() if feature.is_required}
    named_like_image = {name for name in features if _IMAGE_FEATURE_NAME.search(name)}
    candidates = narrow_down(list(features), [large_enough, required, named_like_image])
    if len(candidates) != 1:
        with_features = f" with {describe_tensors(infos)}" if features else ""
        raise InputError(f"it takes a tf.Example{with_features}; {ASK_FOR_FEATURE}")
    return candidates[0]


def _can_hold_image(info: TensorInfo) -> bool:
    """Returns whether a feature is a string, or has room for more than one number."""
    return info.dtype == "string" or any(size != 1 for size in info.shape or ())


def _image_shape(info: TensorInfo, card: Card) -> tuple[int | None, ...]:
    """Returns the height, width and channels that a feature's shape shows, and None for others."""
    if info.dtype == "string" or not info.shape:
        return _UNKNOWN_IMAGE_SHAPE
    if len(info.shape) == 3:
        return tuple(info.shape)
    if len(info.shape) == 2:
        return (*info.shape, 1)
    # The image is flattened, so its channels follow from the card's height and width.
    value_count = info.shape[0]
    if not (value_count and card.image_size):
        return _UNKNOWN_IMAGE_SHAPE
    height, width = card.image_size
    channels, remainder = divmod(value_count, height * width)
    if remainder:
        raise InputError(f"its feature has {value_count} values, which no image of that size has")
    return None, None, channels


def _serialise_features(values: Mapping[str, Any], infos: Mapping[str, TensorInfo]) -> bytes:
    """Returns an Example with these values. One whose type is not declared keeps its own."""
    example = tf.train.Example()
    for name, value in values.items():
        items = np.ravel(value).tolist()
        if name in infos:
            dtype = infos[name].dtype
        else:
            dtype = _DTYPE_BY_NUMPY_KIND.get(np.asarray(value).dtype.kind, "int64")
        list_kind = _LIST_KIND_BY_DTYPE[dtype]
        try:
            if list_kind == "bytes":
                items = [tf.compat.as_bytes(item) for item in items]
            value_list = getattr(example.features.feature[name], f"{list_kind}_list")
            value_list.value.extend(items)
        except (TypeError, ValueError):
            raise InputError(f"`other_inputs`: {value!r} does not fit `{name}`") from None
    return example.SerializeToString(deterministic=True)


def is_example_parsing_error(error: str) -> bool:
    """Returns whether the error is TensorFlow's for no Example, or for one that lacks a feature."""
    return _PARSING_ERROR.search(error) is not None


def parsed_features(function: Any) -> dict[str, ExampleFeature] | None:
    """Returns the features that a concrete function reads, or None if it parses no Examples."""
    graph = function.graph.as_graph_def()
    # The graph, and each function that it calls, has its own names for its nodes.
    scopes = [graph.node, *(called.node_def for called in graph.library.function)]
    features: dict[str, ExampleFeature] = {}
    parses_examples = False
    for nodes in scopes:
        for node in nodes:
            if node.op in ("ParseExample", "ParseExampleV2"):
                parses_examples = True
                features.update(_features_of_parser(node, {each.name: each for each in nodes}))
    return features if parses_examples else None


def _features_of_parser(
    parser: Any, nodes: Mapping[str, Any]
) -> Iterator[tuple[str, ExampleFeature]]:
    """Yields the name and description of each feature that a `ParseExample` node reads.

    The node's inputs are the Examples, their names for error messages, the keys of the features,
    and then a default for each dense feature. The keys are those of the sparse features, the dense
    ones and, in version 2 of the operation, the ragged ones.
    """
    sparse_types = list(parser.attr["sparse_types"].list.type)
    dense_types = list(parser.attr["Tdense"].list.type)
    types = sparse_types + dense_types
    if parser.op == "ParseExampleV2":
        types += parser.attr["ragged_value_types"].list.type

    inputs = [name for name in parser.input if not name.startswith("^")]  # no control inputs
    first_default = len(inputs) - len(dense_types)
    names: list[str] = []
    for key_input in inputs[2:first_default]:
        keys = _constant_values(key_input, nodes)
        if keys is not None:
            names.extend(key.decode() for key in keys)

    for index, (name, dtype) in enumerate(zip(names, types, strict=False)):
        shape: tuple[int | None, ...] = (None,)
        is_required = False
        dense_index = index - len(sparse_types)
        if 0 <= dense_index < len(dense_types):
            shape = tuple(tf.TensorShape(parser.attr["dense_shapes"].list.shape[dense_index]))
            default = _constant_values(inputs[first_default + dense_index], nodes)
            is_required = default is not None and default.size == 0  # it has no default value
        yield name, ExampleFeature(TensorInfo(tf.as_dtype(dtype).name, shape), is_required)


def _constant_values(tensor_name: str, nodes: Mapping[str, Any]) -> np.ndarray | None:
    """Returns the flattened values of a tensor in a graph, or None if it is not a constant."""
    node = nodes.get(tensor_name.partition(":")[0])
    if node is None or node.op != "Const":
        return None
    return tf.make_ndarray(node.attr["value"].tensor).ravel()
