"""Choosing a signature and its tensors, for models on disk and behind a server."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.tf_examples import ExampleForm, Feature, example_form
from prgf_tf.classifiers.replies.outputs import (
    Reply,
    TensorInfo,
    choose_classes,
    choose_output,
    describe_tensors,
    pick_reply,
)
from prgf_tf.core.errors import InputError


@dataclass(frozen=True)
class Signature:
    inputs: Mapping[str, TensorInfo]
    outputs: Mapping[str, TensorInfo]  # empty where a server does not declare them
    defaults: Mapping[str, np.ndarray] = field(default_factory=dict)
    optional: frozenset[str] = frozenset()  # inputs that may be left out
    is_batched: bool = False  # known for certain
    method: str = ""  # TF Serving's name for what it is called with
    takes_examples: bool = False  # known for certain
    features: Mapping[str, Feature] | None = None  # of those, where they are known


@dataclass(frozen=True, kw_only=True)
class Binding:
    """Where images go in and scores come out."""

    name: str
    signature: Signature
    input_name: str
    output_name: str | None
    classes_name: str | None
    other_inputs: Mapping[str, np.ndarray]
    takes_one_image: bool  # without a batch axis
    encoding: str | None  # of an image in a string
    example: ExampleForm | None

    @property
    def input(self) -> TensorInfo:
        return self.signature.inputs[self.input_name]

    @property
    def output(self) -> TensorInfo:
        return self.signature.outputs.get(self.output_name or "", TensorInfo("float32", None))

    @property
    def wanted_outputs(self) -> list[str]:
        """Empty where all are."""
        names = self.output_name, self.classes_name
        return [name for name in names if name and name in self.signature.outputs]

    @property
    def takes_encoded(self) -> bool:
        return self.input.dtype == "string"

    @property
    def image_shape(self) -> tuple[int | None, ...] | None:
        shape = (1, *(self.input.shape or ())) if self.takes_one_image else self.input.shape
        sizes = self.example.shape if self.example else (None, None, None)
        return (shape[0] if shape else None, *sizes) if self.takes_encoded else shape

    @property
    def image_dtype(self) -> str:
        if not self.takes_encoded:
            return self.input.dtype
        return "float32" if self.encoding == "floats" else "uint8"

    def inputs(
        self, images: Any, count: Any, repeat: Callable[..., Any] = np.repeat
    ) -> dict[str, Any]:
        """Every input of a call. One with a batch axis gets its value for each image."""
        others = {
            name: repeat(value, count, axis=0) if self._is_per_image(name) else value
            for name, value in self.other_inputs.items()
        }
        return {self.input_name: images[0] if self.takes_one_image else images, **others}

    def _is_per_image(self, name: str) -> bool:
        shape = self.signature.inputs[name].shape
        return bool(shape and shape[0] is None and len(self.other_inputs[name]) == 1)

    def reply(self, outputs: Any) -> Reply:
        if not self.signature.outputs:
            return pick_reply(outputs, self.output_name)
        columns = (outputs[name] for name in self.wanted_outputs)
        return Reply.of_labels(*columns) if self.output.is_label else Reply(*columns)


def chosen_signature(signatures: Mapping[str, Signature], card: Card) -> str:
    return _choose_signature({n: s for n, s in signatures.items() if s.inputs}, card.signature)


def bind(signatures: Mapping[str, Signature], card: Card, guess_output: bool) -> Binding:
    name = chosen_signature(signatures, card)
    signature, given = signatures[name], {n: json.loads(v) for n, v in card.other_inputs or ()}
    inputs, outputs = signature.inputs, signature.outputs
    if signature.method.endswith("/regress"):
        raise InputError(f"{_called(name)} is a regression, and has no classes")
    has_text = any(info.dtype == "string" for info in inputs.values())
    takes_examples = bool(card.example_feature) or (signature.takes_examples and has_text)
    of_features = {n: given.pop(n) for n in list(given) if takes_examples and n not in inputs}
    for wanted in filter(None, [card.input_name, *given]):
        if wanted not in inputs:
            raise InputError(
                f"there is no input `{wanted}`; the inputs are {describe_tensors(inputs)}"
            )
    values = {**signature.defaults, **given}
    input_name = card.input_name or _choose_input(name, signature, values)
    settled = input_name, *values, *signature.optional
    if missing := {n: info for n, info in inputs.items() if n not in settled}:
        raise InputError(
            f"{_called(name)} needs a value for {describe_tensors(missing)} too, and records no default. "
            f"Give it in a card: other_inputs = {{ {json.dumps(min(missing))} = VALUE }}"
        )
    takes_one_image = not signature.is_batched and _is_one_image(inputs[input_name], outputs)
    if takes_one_image or (inputs[input_name].shape or ())[:1] == (1,):
        outputs = {n: replace(info, shape=_as_one_row(info.shape)) for n, info in outputs.items()}
    scores = choose_output(outputs, card.output_name, guess_output) if outputs else None
    example, encoding = None, None
    if inputs[input_name].dtype == "string":
        example = example_form(signature.features, card, of_features) if takes_examples else None
        encoding = example.encoding if example else card.encoding or "png"
    if (takes_examples and not example) or (encoding in ("floats", "integers") and not example):
        key = "example_feature" if takes_examples else "encoding"
        raise InputError(f"`{key}` does not fit its input `{input_name}` ({inputs[input_name]})")
    return Binding(
        encoding=encoding,
        example=example,
        name=name,
        signature=replace(signature, outputs=outputs),
        takes_one_image=takes_one_image,
        input_name=input_name,
        output_name=scores or card.output_name,
        classes_name=scores and choose_classes(outputs, scores),
        other_inputs={
            n: _fitted(n, values[n], inputs[n]) for n in inputs if n != input_name and n in values
        },
    )


def defaults_of(signature_def: Any) -> dict[str, np.ndarray]:
    return {name: tf.make_ndarray(tensor) for name, tensor in signature_def.defaults.items()}


def _is_one_image(image: TensorInfo, outputs: Mapping[str, TensorInfo]) -> bool:
    """A first size of 1 may stand for a batch axis, whatever it is."""
    shape, rows = image.shape, [info.shape or () for info in outputs.values()]
    if shape is None or len(shape) > 3 or shape[:1] == (1,):
        return False
    if not shape or (rows and all(len(r) == 1 and r[0] not in (None, shape[0]) for r in rows)):
        return True
    is_batch = shape[0] and any(len(row) > 1 and row[0] == shape[0] for row in rows)
    return len(shape) == 3 and (shape[0] == 3 or shape[2] in (1, 3)) and not is_batch


def _as_one_row(shape: tuple[int | None, ...] | None) -> tuple[int | None, ...] | None:
    return shape if shape is None or (len(shape) > 1 and shape[0] in (1, None)) else (1, *shape)


def _called(signature: str) -> str:
    return f"signature `{signature}`" if signature else "it"


def _choose_input(name: str, signature: Signature, values: Mapping[str, Any]) -> str:
    inputs = signature.inputs
    fitting = [each for each in inputs if each not in values] or list(inputs)
    pixels = {each for each, info in inputs.items() if len(info.shape or ()) >= 3}
    files = {each for each, info in inputs.items() if info.dtype == "string"}
    for likely in (pixels | files, inputs.keys() - signature.optional, pixels):
        fitting = [each for each in fitting if each in likely] or fitting
    if len(fitting) > 1:
        raise InputError(
            f"{_called(name)} has several inputs: {describe_tensors(inputs)}. Choose the image with "
            "--input_name, or `input_name` in a card"
        )
    return fitting[0]


def _fitted(name: str, value: Any, info: TensorInfo) -> np.ndarray:
    try:
        if info.dtype == "string":
            array = np.array(np.vectorize(tf.compat.as_bytes, otypes=[object])(value), object)
        else:
            array = np.asarray(value, info.dtype)
        if info.shape is None:
            return array
        sizes = (1,) * (len(info.shape) - array.ndim) + array.shape
        shape = [wanted or size for wanted, size in zip(info.shape, sizes, strict=True)]
        return np.array(np.broadcast_to(array, shape))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"`other_inputs`: {value!r} does not fit `{name}` ({info})") from None


def _choose_signature(signatures: Mapping[str, Signature], wanted: str | None) -> str:
    names = ", ".join(sorted(signatures)) or "none"
    if wanted is not None:
        if wanted not in signatures:
            raise InputError(f"there is no signature `{wanted}`; the signatures are: {names}")
        return wanted
    for usual in ("serving_default", "default"):  # the second is TF Hub's, in TF1 modules
        if usual in signatures:
            return usual
    if len(signatures) == 1:
        return next(iter(signatures))
    raise InputError(
        f"it has no default signature. Choose one of: {names}, with --signature, "
        "or `signature` in a card"
    )
