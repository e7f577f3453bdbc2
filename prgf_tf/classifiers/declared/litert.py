"""Reads the input range and the class names that a LiteRT file declares.

The file's metadata may state a normalisation and name a label file. A quantised file also shows
the values that it was calibrated on, in its input's scale and zero point, and those are matched
against the usual ranges.
"""

import contextlib
import io
import struct
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.declared.label_files import card_from_label_file
from prgf_tf.classifiers.preprocessing import black_and_white_values
from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD

_ORIGIN = "its metadata"  # Error messages name this as the source of a value.

_UNIT_RANGE = Card(input_range=(0.0, 1.0))
_SYMMETRIC_RANGE = Card(input_range=(-1.0, 1.0))
_BYTE_RANGE = Card(input_range=(0.0, 255.0))
_IMAGENET_NORMALISATION = Card(input_range=(0.0, 1.0), mean=IMAGENET_MEAN, std=IMAGENET_STD)
_USUAL_RANGES = (_UNIT_RANGE, _SYMMETRIC_RANGE, _BYTE_RANGE, _IMAGENET_NORMALISATION)

# A calibration may miss the ends of a range by this share of its width, since the calibration
# images may not have filled it.
_RANGE_TOLERANCE = 0.15
# ImageNet's normalisation is a bolder guess than a plain range, so it must fit more closely.
_IMAGENET_TOLERANCE = _RANGE_TOLERANCE / 3
# A calibration within this many quantisation steps of a range differs from it only by rounding.
_ROUNDING_STEPS = 1.5

# These are the numbers of fields and enum values in TensorFlow Lite Support's metadata_schema.fbs.
_MODEL_SUBGRAPHS = 3
_SUBGRAPH_INPUTS = 2
_SUBGRAPH_OUTPUTS = 3
_TENSOR_PROCESS_UNITS = 4
_TENSOR_FILES = 6
_UNIT_OPTIONS_TYPE = 0
_UNIT_OPTIONS = 1
_NORMALISATION_MEAN = 0
_NORMALISATION_STD = 1
_FILE_NAME = 0
_FILE_TYPE = 2
_OPTIONS_TYPE_NORMALISATION = 1
_FILE_TYPE_AXIS_LABELS = 2


class _QuantisedRange(NamedTuple):
    """The lowest and highest real value of a quantised tensor, and the step between its codes."""

    low: float
    high: float
    step: float


def candidate_input_ranges(content: bytes, image_tensor: int) -> list[Card]:
    """Returns a card for each range that the file's input may expect, the likeliest first.

    Args:
        content: The bytes of the LiteRT file.
        image_tensor: The index of the input tensor that takes the images.

    Returns:
        At least one card. An empty card stands for the default range.
    """
    model, schema = _parse_model(content)
    graph = model.Subgraphs(0)
    stated = _stated_normalisation(model, graph.InputsAsNumpy().tolist().index(image_tensor))
    if stated and graph.Tensors(image_tensor).Type() != schema.TensorType.UINT8:
        return [stated]
    quantised = graph.Tensors(_quantised_input(model, schema, image_tensor))
    calibrated = _quantised_range(quantised, schema)
    if calibrated is None:
        return [Card()]
    if quantised.Type() == schema.TensorType.INT16:
        return _candidates_for_16_bits(calibrated.high)
    return _candidates_for_8_bits(calibrated, stated)


def _candidates_for_8_bits(calibrated: _QuantisedRange, stated: Card | None) -> list[Card]:
    """Matches a calibration against the range that the metadata states, and then the usual ones."""
    low, high, step = calibrated
    as_calibrated = Card(input_range=(low, high))
    known_ranges = (stated, *_USUAL_RANGES) if stated else _USUAL_RANGES
    for card in known_ranges:
        ends = black_and_white_values(
            card
        )  # The model's values for black and white, of shape [2, channels].
        if np.abs(ends - [[low], [high]]).max() <= _ROUNDING_STEPS * step:
            return [as_calibrated]  # Each grey level then has a code of its own.
        if max(abs(ends.min() - low), abs(ends.max() - high)) <= _tolerance(card):
            return [card]
    if stated:
        # Programs that read the metadata give such a file its bytes as they are.
        return [as_calibrated]
    if low >= -_RANGE_TOLERANCE and high <= 1 + _RANGE_TOLERANCE:
        return [Card()]

    enclosing = [
        card
        for card in _USUAL_RANGES
        if black_and_white_values(card).min() <= low and high <= black_and_white_values(card).max()
    ]
    if not enclosing:
        return [as_calibrated, _UNIT_RANGE]
    narrowest = min(enclosing, key=lambda card: np.ptp(black_and_white_values(card)))
    return [as_calibrated, narrowest, _UNIT_RANGE]


def _candidates_for_16_bits(largest: float) -> list[Card]:
    """Returns the ranges whose largest magnitude is near `largest`.

    A 16-bit quantisation is symmetric around zero, so it does not show whether any calibration
    value was negative.
    """
    fitting = [
        card
        for card in _USUAL_RANGES
        if abs(np.abs(black_and_white_values(card)).max() - largest) <= _tolerance(card)
    ]
    if fitting:
        return fitting
    if largest < 1:  # The calibration images were dim.
        return [_UNIT_RANGE, _SYMMETRIC_RANGE]
    return [Card(input_range=(-largest, largest)), Card(input_range=(0.0, largest))]


def _tolerance(card: Card) -> float:
    """Returns how far a calibration may be from the ends of the card's range, in model units."""
    share = _IMAGENET_TOLERANCE if card is _IMAGENET_NORMALISATION else _RANGE_TOLERANCE
    return share * np.ptp(black_and_white_values(card))


def _quantised_input(model: Any, schema: Any, tensor: int) -> int:
    """Returns the index of the tensor that holds the input's calibration.

    A quantised file with a float32 input begins by quantising it, perhaps after rearranging it.
    The output of that step then holds the calibration.
    """
    graph = model.Subgraphs(0)
    builtin = schema.BuiltinOperator
    if graph.Tensors(tensor).Type() != schema.TensorType.FLOAT32:
        return tensor
    for operator in map(graph.Operators, range(graph.OperatorsLength())):
        kind = builtin_code(model, operator)
        if not operator.InputsLength() or operator.Inputs(0) != tensor:
            continue
        if kind == builtin.QUANTIZE:
            return operator.Outputs(0)
        if kind in (builtin.TRANSPOSE, builtin.RESHAPE, builtin.PAD):
            tensor = operator.Outputs(0)
    return tensor


def builtin_code(model: Any, operator: Any) -> int:
    """Returns an operator's `BuiltinOperator`, which a file may store in either of two fields."""
    code = model.OperatorCodes(operator.OpcodeIndex())
    return max(code.BuiltinCode(), code.DeprecatedBuiltinCode())


def _quantised_range(tensor: Any, schema: Any) -> _QuantisedRange | None:
    """Returns the values that a tensor can hold, or None unless it is quantised with one scale."""
    types = schema.TensorType
    dtype = {types.UINT8: "uint8", types.INT8: "int8", types.INT16: "int16"}.get(tensor.Type())
    quantisation = tensor.Quantization()
    if not (dtype and quantisation and quantisation.ScaleLength() == 1 and quantisation.Scale(0)):
        return None
    scale = quantisation.Scale(0)
    zero_point = quantisation.ZeroPoint(0) if quantisation.ZeroPointLength() else 0
    codes = np.iinfo(dtype)
    return _QuantisedRange(
        low=(codes.min - zero_point) * scale, high=(codes.max - zero_point) * scale, step=scale
    )


def _stated_normalisation(model: Any, position: int) -> Card | None:
    """Returns the mean and deviation that the metadata gives for the input at this position."""
    with _reading_metadata():
        metadata = _tensor_metadata(model, _SUBGRAPH_INPUTS, position)
        if metadata is None:
            return None
        for unit in metadata.tables(_TENSOR_PROCESS_UNITS):
            if unit.byte(_UNIT_OPTIONS_TYPE) != _OPTIONS_TYPE_NORMALISATION:
                continue
            options = unit.table(_UNIT_OPTIONS)
            if options is None:
                continue
            mean = options.vector(_NORMALISATION_MEAN, "<f4").tolist()
            std = options.vector(_NORMALISATION_STD, "<f4").tolist()
            keys = {"input_range": (0, 255), "mean": mean or None, "std": std or None}
            return parse_card(keys, _ORIGIN)
    return None


def packed_class_names(content: bytes, scores_tensor: int) -> Card:
    """Returns a card with the class names of the output tensor with index `scores_tensor`.

    Label files are in a ZIP archive at the end of the LiteRT file. The one that the metadata names
    is taken, or else the first with "label" in its name. Without any, the card is empty.
    """
    model, _ = _parse_model(content)
    with _reading_metadata():
        position = model.Subgraphs(0).OutputsAsNumpy().tolist().index(scores_tensor)
        file_names = _label_file_names(model, position)
    with (
        contextlib.suppress(IndexError, KeyError, zipfile.BadZipFile),
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        file_names += [name for name in archive.namelist() if "label" in name.lower()]
        return card_from_label_file(archive.read(file_names[0]))
    return Card()


def _label_file_names(model: Any, position: int) -> list[str]:
    """Returns the label files that the metadata names for the output at this position."""
    metadata = _tensor_metadata(model, _SUBGRAPH_OUTPUTS, position)
    if metadata is None:
        return []
    files = metadata.tables(_TENSOR_FILES)
    label_files = [file for file in files if file.byte(_FILE_TYPE) == _FILE_TYPE_AXIS_LABELS]
    return [file.vector(_FILE_NAME, "u1").tobytes().decode() for file in label_files]


def _parse_model(content: bytes) -> tuple[Any, Any]:
    """Returns the file's root table, and LiteRT's schema module, which is an optional import."""
    from ai_edge_litert import schema_py_generated as schema

    return schema.Model.GetRootAs(content, 0), schema


@contextlib.contextmanager
def _reading_metadata() -> Iterator[None]:
    """Turns the errors that damaged metadata causes into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (struct.error, ValueError, TypeError) as error:
        raise InputError(
            f"{_ORIGIN} is damaged ({brief(error)}); give `input_range` and `class_names` in a card"
        ) from error


def _tensor_metadata(model: Any, field: int, position: int) -> "_FlatBufferTable | None":
    """Returns the metadata of one input or output, or None if the file has none for it.

    `field` is `_SUBGRAPH_INPUTS` or `_SUBGRAPH_OUTPUTS`, and `position` counts within that list.
    """
    for entry in map(model.Metadata, range(model.MetadataLength())):
        if entry.Name() != b"TFLITE_METADATA":
            continue
        buffer = model.Buffers(entry.Buffer())
        if not buffer.DataLength():
            continue
        root = _FlatBufferTable(buffer.DataAsNumpy().tobytes(), 0)
        graphs = root.tables(_MODEL_SUBGRAPHS)
        tensors = graphs[0].tables(field) if graphs else []
        return tensors[position] if position < len(tensors) else None
    return None


class _FlatBufferTable:
    """A FlatBuffers table that is read by field number, as LiteRT has no code for the metadata.

    A field that is absent reads as 0, None or an empty sequence.
    """

    def __init__(self, content: bytes, pointer: int) -> None:
        """Opens the table whose offset is stored at the byte position `pointer` of `content`."""
        from flatbuffers.table import Table

        self._content = content
        self._table = Table(content, Table(content, 0).Indirect(pointer))

    def _offset(self, field: int) -> int:
        """Returns the field's offset from the start of the table, or 0 if it is absent."""
        # A vtable has a header of 4 bytes, and then 2 bytes for each field.
        return self._table.Offset(4 + 2 * field)

    def byte(self, field: int) -> int:
        offset = self._offset(field)
        if not offset:
            return 0
        return struct.unpack_from("B", self._content, self._table.Pos + offset)[0]

    def table(self, field: int) -> "_FlatBufferTable | None":
        offset = self._offset(field)
        if not offset:
            return None
        return _FlatBufferTable(self._content, self._table.Pos + offset)

    def vector(self, field: int, dtype: str) -> np.ndarray:
        offset = self._offset(field)
        if not offset:
            return np.empty(0, dtype)
        count = self._table.VectorLen(offset)
        start = self._table.Vector(offset)
        return np.frombuffer(self._content, dtype, count, start)

    def tables(self, field: int) -> list["_FlatBufferTable"]:
        """Returns a vector of tables, which is stored as an offset of 4 bytes for each."""
        count = len(self.vector(field, "<u4"))
        if not count:
            return []
        start = self._table.Vector(self._offset(field))
        return [_FlatBufferTable(self._content, start + 4 * index) for index in range(count)]
