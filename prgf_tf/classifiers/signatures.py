"""Choosing a signature and its tensors, for SavedModels on disk and behind TF Serving."""

from collections.abc import Mapping
from dataclasses import dataclass

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.outputs import TensorInfo, choose_output, has_class_list, listed
from prgf_tf.errors import InputError


@dataclass(frozen=True)
class Signature:
    inputs: Mapping[str, TensorInfo]
    outputs: Mapping[str, TensorInfo]


@dataclass(frozen=True)
class Binding:
    """Where images go in and scores come out."""

    signature: str
    input_name: str
    input: TensorInfo
    output_name: str
    output: TensorInfo
    may_be_top_k: bool

    @property
    def takes_encoded(self) -> bool:
        return self.input.dtype == "string"

    @property
    def image_shape(self) -> tuple[int | None, ...] | None:
        if not self.takes_encoded:
            return self.input.shape
        batch = self.input.shape[0] if self.input.shape else (1 if self.input.shape == () else None)
        return batch, None, None, None

    @property
    def image_dtype(self) -> str:
        return "uint8" if self.takes_encoded else self.input.dtype


def bind(signatures: Mapping[str, Signature], card: Card, guess_output: bool) -> Binding:
    name = _choose_signature({n: s for n, s in signatures.items() if s.inputs}, card.signature)
    inputs, outputs = signatures[name].inputs, signatures[name].outputs
    if card.input_name not in (None, *inputs):
        raise InputError(f"there is no input `{card.input_name}`; the inputs are {listed(inputs)}")
    if len(inputs) > 1 and card.input_name is None:
        raise InputError(
            f"signature `{name}` has several inputs: {listed(inputs)}. If the others have "
            "defaults, choose the image with --input_name, or `input_name` in a card"
        )
    input_name = card.input_name or next(iter(inputs))
    output_name = choose_output(outputs, card.output_name, guess_output)
    return Binding(
        name,
        input_name,
        inputs[input_name],
        output_name,
        outputs[output_name],
        has_class_list(outputs, output_name),
    )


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
