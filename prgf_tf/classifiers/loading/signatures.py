"""Chooses a model's signature, its input for the images and its output for the scores.

SavedModels, ONNX and LiteRT files and servers all describe themselves as `Signature` objects.
`bind` makes the choices, with the card's help where several would fit, and returns a `Binding`.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.tf_examples import (
    ExampleFeature,
    ExampleForm,
    example_form,
    narrow_down,
)
from prgf_tf.classifiers.replies.outputs import (
    Reply,
    TensorInfo,
    choose_classes,
    choose_output,
    describe_tensors,
    pick_reply,
)
from prgf_tf.core.errors import InputError

_DEFAULT_SIGNATURES = ("serving_default", "default")  # the second is that of TF Hub's TF1 modules
_NUMERIC_ENCODINGS = ("floats", "integers")  # only the feature of a `tf.Example` can hold these

_TensorShape = tuple[int | None, ...]  # None stands for an open size


@dataclass(frozen=True)
class Signature:
    """One way to call a model, as its file or its server describes it.

    Attributes:
        inputs: The inputs, by name.
        outputs: The outputs, by name. It is empty where a server does not declare them.
        defaults: The values that the model records for some of its inputs.
        optional: The inputs that may be left out.
        is_batched: Whether the inputs are known for certain to have a batch axis.
        method: TF Serving's name for the kind of call, such as "tensorflow/serving/predict".
        takes_examples: Whether it is known for certain to take serialised `tf.Example` messages.
        features: The features that it reads from those messages, where they are known.
    """

    inputs: Mapping[str, TensorInfo]
    outputs: Mapping[str, TensorInfo]
    defaults: Mapping[str, np.ndarray] = field(default_factory=dict)
    optional: frozenset[str] = frozenset()
    is_batched: bool = False
    method: str = ""
    takes_examples: bool = False
    features: Mapping[str, ExampleFeature] | None = None


@dataclass(frozen=True, kw_only=True)
class Binding:
    """Where the images go into a model, and where its scores come out.

    Attributes:
        name: The name of the chosen signature.
        signature: That signature. For a model of one image, its outputs are given a batch axis.
        input_name: The input that takes the images.
        output_name: The output that holds the scores, or None if only a reply can show that.
        classes_name: The output that tells which class each score is for, as in a top-k list.
        other_inputs: The values of the other inputs.
        takes_one_image: Whether the input is a single image, without a batch axis.
        encoding: How an image is encoded, if the input is a string.
        example: How an image is put into a `tf.Example`, if the input is one.
    """

    name: str
    signature: Signature
    input_name: str
    output_name: str | None
    classes_name: str | None
    other_inputs: Mapping[str, np.ndarray]
    takes_one_image: bool
    encoding: str | None
    example: ExampleForm | None

    @property
    def input(self) -> TensorInfo:
        """The input that takes the images."""
        return self.signature.inputs[self.input_name]

    @property
    def output(self) -> TensorInfo:
        """The output that holds the scores. One that is not declared is taken to be float32."""
        return self.signature.outputs.get(self.output_name or "", TensorInfo("float32", None))

    @property
    def wanted_outputs(self) -> list[str]:
        """The names of the outputs to ask for. An empty list asks for all."""
        names = (self.output_name, self.classes_name)
        return [name for name in names if name and name in self.signature.outputs]

    @property
    def takes_encoded(self) -> bool:
        """Whether each image goes in as a string, such as a PNG file or a `tf.Example`."""
        return self.input.dtype == "string"

    @property
    def image_shape(self) -> _TensorShape | None:
        """The shape of a batch of images before any encoding, as far as it is known."""
        shape = self.input.shape
        if self.takes_one_image:
            shape = (1, *(shape or ()))
        if not self.takes_encoded:
            return shape
        batch_size = shape[0] if shape else None
        image_sizes = self.example.shape if self.example else (None, None, None)
        return (batch_size, *image_sizes)

    @property
    def image_dtype(self) -> str:
        """The type of the images' values before any encoding."""
        if not self.takes_encoded:
            return self.input.dtype
        return "float32" if self.encoding == "floats" else "uint8"

    def inputs(
        self, images: Any, count: Any, repeat: Callable[..., Any] = np.repeat
    ) -> dict[str, Any]:
        """Returns every input of a call, by name.

        Args:
            images: The batch of images, already encoded if the model takes them so.
            count: Their number. Another input with a batch axis gets its value that many times.
            repeat: `np.repeat`, or `tf.repeat` within a graph.
        """
        other_values = {
            name: repeat(value, count, axis=0) if self._is_per_image(name) else value
            for name, value in self.other_inputs.items()
        }
        image_value = images[0] if self.takes_one_image else images
        return {self.input_name: image_value, **other_values}

    def _is_per_image(self, name: str) -> bool:
        """Returns whether the input has an open batch axis, and its value has only one row."""
        shape = self.signature.inputs[name].shape
        if not shape or shape[0] is not None:
            return False
        return len(self.other_inputs[name]) == 1

    def reply(self, outputs: Any) -> Reply:
        """Picks the scores, and the classes if there are any, from all outputs of a call."""
        if not self.signature.outputs:
            return pick_reply(outputs, self.output_name)
        tables = [outputs[name] for name in self.wanted_outputs]
        if self.output.is_label:
            return Reply.of_labels(*tables)
        return Reply(*tables)


def bind(signatures: Mapping[str, Signature], card: Card, guess_output: bool) -> Binding:
    """Chooses the signature, and assigns the images, the scores and the other inputs' values.

    Args:
        signatures: All of the model's signatures, by name.
        card: The card, whose keys settle a choice wherever they are set.
        guess_output: Whether the scores may be guessed, where several outputs could be them.

    Raises:
        InputError: If a choice stays ambiguous, an input has no value, or the card does not fit.
    """
    name = chosen_signature(signatures, card)
    signature = signatures[name]
    if signature.method.endswith("/regress"):
        raise InputError(f"{_subject(name)} is a regression, and has no classes")

    takes_examples = _takes_examples(signature, card)
    stated_values, feature_values = _split_other_inputs(signature, card, takes_examples)
    _require_inputs_exist(signature, [card.input_name, *stated_values])
    values = {**signature.defaults, **stated_values}
    input_name = card.input_name or _choose_image_input(name, signature, values)
    _require_all_values(name, signature, input_name, values)
    image_input = signature.inputs[input_name]

    outputs = signature.outputs
    takes_one_image = not signature.is_batched and _lacks_batch_axis(image_input, outputs)
    has_batch_of_one = bool(image_input.shape and image_input.shape[0] == 1)
    if takes_one_image or has_batch_of_one:
        outputs = {output: _with_batch_axis(info) for output, info in outputs.items()}
    scores_name = choose_output(outputs, card.output_name, guess_output) if outputs else None

    example = None
    if takes_examples:
        if image_input.dtype != "string":
            raise _key_does_not_fit("example_feature", signature, input_name)
        example = example_form(signature.features, card, feature_values)
    encoding = _choose_encoding(signature, input_name, card, example)

    classes_name = choose_classes(outputs, scores_name) if scores_name else None
    other_inputs = {
        other: _as_input_value(other, values[other], info)
        for other, info in signature.inputs.items()
        if other != input_name and other in values
    }
    return Binding(
        name=name,
        signature=replace(signature, outputs=outputs),
        input_name=input_name,
        output_name=scores_name or card.output_name,
        classes_name=classes_name,
        other_inputs=other_inputs,
        takes_one_image=takes_one_image,
        encoding=encoding,
        example=example,
    )


def chosen_signature(signatures: Mapping[str, Signature], card: Card) -> str:
    """Returns the name of the signature to call: the card's, the default one, or the only one.

    A signature without inputs cannot take images, and does not count.
    """
    names = [name for name, signature in signatures.items() if signature.inputs]
    listing = ", ".join(sorted(names)) or "none"
    if card.signature is not None:
        if card.signature not in names:
            raise InputError(
                f"there is no signature `{card.signature}`; the signatures are: {listing}"
            )
        return card.signature
    for default in _DEFAULT_SIGNATURES:
        if default in names:
            return default
    if len(names) == 1:
        return names[0]
    raise InputError(
        f"it has no default signature. Choose one of: {listing}, with --signature, "
        "or `signature` in a card"
    )


def defaults_of(signature_def: Any) -> dict[str, np.ndarray]:
    """Returns the default values of the inputs that a `SignatureDef` message records."""
    return {name: tf.make_ndarray(tensor) for name, tensor in signature_def.defaults.items()}


def _subject(signature_name: str) -> str:
    """Returns how a message refers to a signature. That of some formats has no name."""
    return f"signature `{signature_name}`" if signature_name else "it"


def _takes_examples(signature: Signature, card: Card) -> bool:
    if card.example_feature:
        return True
    has_string_input = any(info.dtype == "string" for info in signature.inputs.values())
    return signature.takes_examples and has_string_input


def _split_other_inputs(
    signature: Signature, card: Card, takes_examples: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the card's values for other inputs, and those for features of a `tf.Example`."""
    input_values = {}
    feature_values = {}
    for name, text in card.other_inputs or ():
        if takes_examples and name not in signature.inputs:
            feature_values[name] = json.loads(text)
        else:
            input_values[name] = json.loads(text)
    return input_values, feature_values


def _require_inputs_exist(signature: Signature, names: list[str | None]) -> None:
    for name in names:
        if name and name not in signature.inputs:
            raise InputError(
                f"there is no input `{name}`; the inputs are {describe_tensors(signature.inputs)}"
            )


def _choose_image_input(
    signature_name: str, signature: Signature, values: Mapping[str, Any]
) -> str:
    """Returns the input that is likeliest to take the images. `values` are those of other ones."""
    inputs = signature.inputs
    without_value = inputs.keys() - values.keys()
    pixel_inputs = {name for name, info in inputs.items() if len(info.shape or ()) >= 3}
    file_inputs = {name for name, info in inputs.items() if info.dtype == "string"}
    required = inputs.keys() - signature.optional
    candidates = narrow_down(
        list(inputs), [without_value, pixel_inputs | file_inputs, required, pixel_inputs]
    )
    if len(candidates) > 1:
        raise InputError(
            f"{_subject(signature_name)} has several inputs: {describe_tensors(inputs)}. "
            "Choose the image with --input_name, or `input_name` in a card"
        )
    return candidates[0]


def _require_all_values(
    signature_name: str, signature: Signature, input_name: str, values: Mapping[str, Any]
) -> None:
    """Raises `InputError` if an input beside the images has no value, and is not optional."""
    settled = {input_name, *values, *signature.optional}
    missing = {name: info for name, info in signature.inputs.items() if name not in settled}
    if missing:
        raise InputError(
            f"{_subject(signature_name)} needs a value for {describe_tensors(missing)} too, and "
            "records no default. Give it in a card: "
            f"other_inputs = {{ {json.dumps(min(missing))} = VALUE }}"
        )


def _lacks_batch_axis(image_input: TensorInfo, outputs: Mapping[str, TensorInfo]) -> bool:
    """Guesses from the declared shapes whether the input is a single image, and not a batch."""
    shape = image_input.shape
    if shape is None or len(shape) > 3:
        return False
    if len(shape) == 0:  # it is one encoded image
        return True
    first_size = shape[0]
    if first_size == 1:  # whatever that axis is for, it can stand in for a batch axis
        return False

    # A model of one image returns vectors, whose length has nothing to do with its input's shape.
    output_shapes = [info.shape or () for info in outputs.values()]
    are_score_vectors = [
        len(output) == 1 and output[0] not in (None, first_size) for output in output_shapes
    ]
    if output_shapes and all(are_score_vectors):
        return True

    # Three axes may be one image with its channels, or a batch of grey images without them.
    has_channel_axis = len(shape) == 3 and (first_size == 3 or shape[2] in (1, 3))
    has_row_for_each = any(len(output) > 1 and output[0] == first_size for output in output_shapes)
    is_batch = bool(first_size) and has_row_for_each
    return has_channel_axis and not is_batch


def _with_batch_axis(output: TensorInfo) -> TensorInfo:
    """Returns the output of a model of one image as a batch of one, unless it already is that."""
    shape = output.shape
    if shape is None or (len(shape) > 1 and shape[0] in (1, None)):
        return output
    return replace(output, shape=(1, *shape))


def _choose_encoding(
    signature: Signature, input_name: str, card: Card, example: ExampleForm | None
) -> str | None:
    """Returns how an image is encoded for a string input, and None for an input of numbers."""
    if example:
        return example.encoding
    if signature.inputs[input_name].dtype != "string":
        return None
    if card.encoding in _NUMERIC_ENCODINGS:
        raise _key_does_not_fit("encoding", signature, input_name)
    return card.encoding or "png"


def _key_does_not_fit(key: str, signature: Signature, input_name: str) -> InputError:
    info = signature.inputs[input_name]
    return InputError(f"`{key}` does not fit its input `{input_name}` ({info})")


def _as_input_value(name: str, value: Any, info: TensorInfo) -> np.ndarray:
    """Returns the value as an array of the input's type, broadcast to its fixed sizes."""
    try:
        if info.dtype == "string":
            as_bytes = np.vectorize(tf.compat.as_bytes, otypes=[object])
            array = np.array(as_bytes(value), object)
        else:
            array = np.asarray(value, info.dtype)
        if info.shape is None:
            return array
        own_sizes = (1,) * (len(info.shape) - array.ndim) + array.shape
        shape = [fixed or own for fixed, own in zip(info.shape, own_sizes, strict=True)]
        return np.array(np.broadcast_to(array, shape))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"`other_inputs`: {value!r} does not fit `{name}` ({info})") from None
