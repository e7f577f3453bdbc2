"""What a LiteRT file says of its input and classes: in its metadata, and by its calibration."""

import contextlib
import io
import struct
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.declared.label_files import classes_in
from prgf_tf.classifiers.preprocessing import ends_of
from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD

_ORIGIN = "its metadata"
_USUAL = [Card(input_range=each) for each in ((0.0, 1.0), (-1.0, 1.0), (0.0, 255.0))]
_IMAGENETS = Card(input_range=(0.0, 1.0), mean=IMAGENET_MEAN, std=IMAGENET_STD)
_SLACK = 0.15  # of a range; the images that it was measured on may not have filled it
# The fields' numbers in TensorFlow Lite Support's metadata_schema.fbs.
_SUBGRAPHS, _INPUTS, _OUTPUTS, _PROCESS_UNITS, _FILES = 3, 2, 3, 4, 6
_OPTIONS_TYPE, _OPTIONS, _MEAN, _STD, _FILE_NAME, _FILE_TYPE = 0, 1, 0, 1, 0, 2
_NORMALISATION, _AXIS_LABELS = 1, 2


def declared_values(content: bytes, image: int) -> list[Card]:
    """What may be meant for the input tensor numbered `image`, the likeliest first."""
    model, schema = _parsed(content)
    graph, kinds = model.Subgraphs(0), schema.TensorType
    stated = _normalisation(model, graph.InputsAsNumpy().tolist().index(image))
    if stated and graph.Tensors(image).Type() != kinds.UINT8:
        return [stated]
    quantised = graph.Tensors(_quantised_form(model, schema, image))
    if not (calibration := _calibration(quantised, kinds)):
        return [Card()]
    low, high, step = calibration
    if quantised.Type() == kinds.INT16:
        return _reaching(high)
    for card in filter(None, (stated, *_USUAL, _IMAGENETS)):
        values = ends_of(card)
        if np.abs(values - [[low], [high]]).max() <= 1.5 * step:
            return [Card(input_range=(low, high))]  # each grey level then has a code of its own
        if max(abs(values.min() - low), abs(values.max() - high)) <= _slack(card):
            return [card]
    own = Card(input_range=(low, high))
    if stated:  # programs that read the metadata give such a file its bytes as they are
        return [own]
    if low >= -_SLACK and high <= 1 + _SLACK:
        return [Card()]
    wider = (
        c for c in (*_USUAL, _IMAGENETS) if ends_of(c).min() <= low and high <= ends_of(c).max()
    )
    return [own, *sorted(wider, key=lambda card: np.ptp(ends_of(card)))[:1], _USUAL[0]]


def _reaching(largest: float) -> list[Card]:
    """16 bits lie evenly around zero, so they show only the largest value, and not its sign."""
    cards = (*_USUAL, _IMAGENETS)
    fitting = [c for c in cards if abs(np.abs(ends_of(c)).max() - largest) <= _slack(c)]
    if not fitting and largest < 1:  # dim images
        return _USUAL[:2]
    return fitting or [Card(input_range=(low, largest)) for low in (-largest, 0.0)]


def _slack(card: Card) -> float:
    return (_SLACK / 3 if card is _IMAGENETS else _SLACK) * np.ptp(ends_of(card))  # a bolder guess


def _normalisation(model: Any, place: int) -> Card | None:
    with _reading_metadata():
        tensor = _tensor_metadata(model, _INPUTS, place)
        for unit in tensor.tables(_PROCESS_UNITS) if tensor else ():
            if unit.byte(_OPTIONS_TYPE) == _NORMALISATION and (options := unit.table(_OPTIONS)):
                mean, std = (options.vector(field, "<f4").tolist() for field in (_MEAN, _STD))
                keys = {"input_range": (0, 255), "mean": mean or None, "std": std or None}
                return parse_card(keys, _ORIGIN)
    return None


def declared_classes(content: bytes, scores: int) -> Card:
    """The label file of the output tensor numbered `scores`, from the archive at the file's end."""
    model, _ = _parsed(content)
    with _reading_metadata():
        place = model.Subgraphs(0).OutputsAsNumpy().tolist().index(scores)
        tensor = _tensor_metadata(model, _OUTPUTS, place)
        files = (
            [f for f in tensor.tables(_FILES) if f.byte(_FILE_TYPE) == _AXIS_LABELS]
            if tensor
            else []
        )
        names = [file.vector(_FILE_NAME, "u1").tobytes().decode() for file in files]
    with (
        contextlib.suppress(IndexError, KeyError, zipfile.BadZipFile),
        zipfile.ZipFile(io.BytesIO(content)) as archive,
    ):
        names += [name for name in archive.namelist() if "label" in name.lower()]
        return classes_in(archive.read(names[0]))
    return Card()


def _parsed(content: bytes) -> tuple[Any, Any]:
    from ai_edge_litert import schema_py_generated as schema

    return schema.Model.GetRootAs(content, 0), schema


def _quantised_form(model: Any, schema: Any, tensor: int) -> int:
    """A file with a float32 input begins by quantising it, and that step holds the range."""
    graph, kinds = model.Subgraphs(0), schema.BuiltinOperator
    if graph.Tensors(tensor).Type() != schema.TensorType.FLOAT32:
        return tensor
    for operator in map(graph.Operators, range(graph.OperatorsLength())):
        code = model.OperatorCodes(operator.OpcodeIndex())
        kind = max(code.BuiltinCode(), code.DeprecatedBuiltinCode())
        if not operator.InputsLength() or operator.Inputs(0) != tensor:
            continue
        if kind == kinds.QUANTIZE:
            return operator.Outputs(0)
        if kind in (kinds.TRANSPOSE, kinds.RESHAPE, kinds.PAD):
            tensor = operator.Outputs(0)
    return tensor


def _calibration(tensor: Any, kinds: Any) -> tuple[float, float, float] | None:
    """The lowest and highest value of a quantised tensor, and its step."""
    dtype = {kinds.UINT8: "u1", kinds.INT8: "i1", kinds.INT16: "i2"}.get(tensor.Type())
    quantisation = tensor.Quantization()
    if not (dtype and quantisation and quantisation.ScaleLength() == 1 and quantisation.Scale(0)):
        return None
    scale, limits = quantisation.Scale(0), np.iinfo(dtype)
    zero = quantisation.ZeroPoint(0) if quantisation.ZeroPointLength() else 0
    return (limits.min - zero) * scale, (limits.max - zero) * scale, scale


@contextlib.contextmanager
def _reading_metadata() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (struct.error, ValueError, TypeError) as error:
        raise InputError(
            f"{_ORIGIN} is damaged ({brief(error)}); give `input_range` and `class_names` in a card"
        ) from error


def _tensor_metadata(model: Any, side: int, place: int) -> "_Table | None":
    for entry in map(model.Metadata, range(model.MetadataLength())):
        if (
            entry.Name() == b"TFLITE_METADATA"
            and (buffer := model.Buffers(entry.Buffer())).DataLength()
        ):
            graphs = _Table(buffer.DataAsNumpy().tobytes(), 0).tables(_SUBGRAPHS)
            tensors = graphs[0].tables(side) if graphs else []
            return tensors[place] if place < len(tensors) else None
    return None


class _Table:
    """A FlatBuffers table, read by its fields' numbers: LiteRT ships no code for this schema."""

    def __init__(self, content: bytes, pointer: int) -> None:
        from flatbuffers.table import Table

        self._content = content
        self._table = Table(content, Table(content, 0).Indirect(pointer))

    def _offset(self, field: int) -> int:
        return self._table.Offset(4 + 2 * field)

    def byte(self, field: int) -> int:
        offset = self._offset(field)
        return offset and struct.unpack_from("B", self._content, self._table.Pos + offset)[0]

    def table(self, field: int) -> "_Table | None":
        offset = self._offset(field)
        return _Table(self._content, self._table.Pos + offset) if offset else None

    def vector(self, field: int, dtype: str) -> np.ndarray:
        if not (offset := self._offset(field)):
            return np.empty(0, dtype)
        count, start = self._table.VectorLen(offset), self._table.Vector(offset)
        return np.frombuffer(self._content, dtype, count, start)

    def tables(self, field: int) -> list["_Table"]:
        count = len(self.vector(field, "<u4"))
        start = self._table.Vector(self._offset(field)) if count else 0
        return [_Table(self._content, start + 4 * index) for index in range(count)]
