"""Loads ONNX files, and runs them with ONNX Runtime.

The end of the graph is edited first, so that the scores come as one table of logits. ONNX Runtime
gives no gradient, so for the white-box attack the graph is translated into TensorFlow operations
(`classifiers/translation/`). Editing and translating need the `onnx` package. Without it, most
files still run as they are.
"""

import hashlib
import mmap
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.device import allows_gpu
from prgf_tf.classifiers.gpu_detection import CUDA_PROVIDER
from prgf_tf.classifiers.loading.signatures import Binding, Signature, bind
from prgf_tf.classifiers.network import ModelDeclarations, Network, OnnxNetwork
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.safety.onnx_files import check_onnx
from prgf_tf.core.errors import InputError, brief

# A serialised `ModelProto` begins with the protobuf tag of its IR version, that version, and the
# tag of one of its fields 2 to 8.
_IR_VERSION_TAG = 0x08
_PLAUSIBLE_IR_VERSIONS = range(3, 64)
_NEXT_FIELD_TAGS = b"\x12\x1a\x22\x28\x32\x3a\x42"

# Only these execution providers are used, since others, such as Azure's, may send the images
# elsewhere. TF32 is off because its rounding would drown the differences that attacks measure.
_PROVIDER_OPTIONS = {CUDA_PROVIDER: {"use_tf32": 0}, "CPUExecutionProvider": {}}
_LOG_FATAL_ONLY = 4  # ONNX Runtime raises its errors, so it need not log them too.

_NUMPY_DTYPE_NAMES = {"float": "float32", "double": "float64"}  # The other names are the same.
_HALF_PRECISION_TYPES = (10, 16)  # These are ONNX's numbers for float16 and bfloat16.
# These operators may follow the final activation without changing its values.
_VALUE_PRESERVING_OPERATORS = ("Identity", "Reshape", "Squeeze", "Flatten")

# A translation's scores may differ from ONNX Runtime's by these shares of the largest score. In
# float32 only the last bits differ, but a quantised or half-precision graph rounds differently.
_FLOAT32_TOLERANCE = 1e-3
_LOW_PRECISION_TOLERANCE = 0.2

# These match the names that exporters give to an input's axes.
_CHANNEL_AXIS_NAME = re.compile(r"chan|colou?r|depth|(^|_)(n?ch?|rgb)$")
_SPATIAL_AXIS_NAME = re.compile(r"height|width|rows|cols|(^|_)[hw]$")


def is_onnx(head: bytes) -> bool:
    """Returns whether a file's first bytes look like ONNX, which has no magic number."""
    return (
        len(head) > 2
        and head[0] == _IR_VERSION_TAG
        and head[1] in _PLAUSIBLE_IR_VERSIONS
        and head[2] in _NEXT_FIELD_TAGS
    )


def load_onnx(path: Path, card: Card, unsafe_load: bool) -> Network:
    """Checks an ONNX file, opens it in ONNX Runtime and returns its network."""
    model = _read_model(path)
    if not unsafe_load:
        check_onnx(model, path)
    session = _open_session(path)

    class_maps = {}
    if model is not None:
        class_maps = _replace_class_maps(model)
    elif any("map(" in output.type for output in session.get_outputs()):
        raise InputError("its maps of classes need the onnx extra: pip install '.[onnx]'")
    binding = _bind_tensors(session, class_maps, card)
    scores_name = binding.wanted_outputs[0]
    input_axes = {tensor.name: tensor.shape for tensor in session.get_inputs()}[binding.input_name]

    gives_logits = False
    if model is not None and not binding.classes_name:
        has_one_score = _has_one_score_per_image(binding.output)
        gives_logits = _remove_final_activation(model, scores_name, has_one_score)
    if class_maps or gives_logits:
        session = _open_session(path, edited_model=model.SerializeToString())
    column_order, class_names = _class_order(class_maps.get(scores_name, []), card)

    def call(batch: np.ndarray) -> Reply:
        outputs = session.run(binding.wanted_outputs, binding.inputs(batch, len(batch)))
        if column_order:
            outputs[0] = outputs[0][..., column_order]
        return binding.reply(dict(zip(binding.wanted_outputs, outputs, strict=True)))

    def translate(test_batches: Sequence[np.ndarray]) -> Callable[[tf.Tensor], tf.Tensor]:
        translation = _verified_translation(path, model, binding, test_batches, session)

        def scores_of(batch: tf.Tensor) -> tf.Tensor:
            scores = translation(binding.inputs(batch, tf.shape(batch)[0], tf.repeat))
            return tf.gather(scores, column_order, axis=-1) if column_order else scores

        return scores_of

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        # This does not count as a hash of the weights, which may be in other files.
        fingerprint = hashlib.sha256(content).hexdigest()
        # Dynamic quantisation takes one scale for the whole batch, so images affect each other.
        is_dynamically_quantised = content.find(b"DynamicQuantize") >= 0
    network = OnnxNetwork(
        call=call,
        input_shape=binding.image_shape,
        input_dtype=binding.input.dtype,
        session=session,
        mixes_batch=is_dynamically_quantised,
        gives_logits=gives_logits,
        lacks_gradient="it is an ONNX model",
        translate=translate,
        output_name=scores_name,
        fingerprint=fingerprint,
        declared=ModelDeclarations(Card(layout=_layout_from_axis_names(input_axes))),
    )
    network.declared.add(Card(class_names=class_names))
    return network


def _read_model(path: Path) -> Any:
    """Returns the `ModelProto` without external weights, or None if `onnx` is not installed."""
    try:
        import onnx
    except ImportError:
        return None
    try:
        return onnx.load(path, "protobuf", load_external_data=False)
    except Exception as error:  # These are protobuf's own errors.
        raise InputError(f"ONNX Runtime cannot load it: {brief(error)}") from error


def _open_session(path: Path, edited_model: bytes | None = None) -> Any:
    """Returns an ONNX Runtime session for the file, or for a serialised edit of its model."""
    try:
        import onnxruntime
    except ImportError as error:
        raise InputError("it needs the onnx extra: pip install '.[onnx]'") from error
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _LOG_FATAL_ONLY
    # Idle threads would spin, and take the processor from the attack.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if edited_model:
        # A model in memory has no folder of its own in which to find external weights.
        key = "session.model_external_initializers_file_folder_path"
        options.add_session_config_entry(key, str(path.parent))

    usable = set(onnxruntime.get_available_providers())
    if not allows_gpu():
        usable.discard(CUDA_PROVIDER)
    if CUDA_PROVIDER in usable:
        onnxruntime.preload_dlls()  # This loads the CUDA libraries that pip has installed.
    providers = [(name, settings) for name, settings in _PROVIDER_OPTIONS.items() if name in usable]
    try:
        return onnxruntime.InferenceSession(edited_model or str(path), options, providers)
    except Exception as error:  # ONNX Runtime's errors share no base class.
        raise InputError(f"ONNX Runtime cannot load it: {brief(error)}") from error


def _bind_tensors(session: Any, class_maps: dict[str, list[Any]], card: Card) -> Binding:
    """Chooses the input for the images and the output with the scores.

    The session still has the outputs in `class_maps` as maps. They are described here as the tables
    that replace them.
    """
    outputs = _tensor_infos(session.get_outputs())
    for name, classes in class_maps.items():
        outputs[name] = TensorInfo("float32", (None, len(classes)))
    inputs = session.get_inputs()
    optional = frozenset(tensor.name for tensor in inputs if tensor.type.startswith("optional"))
    signature = Signature(_tensor_infos(inputs), outputs, optional=optional)
    return bind({card.signature or "": signature}, card, guess_output=True)


def _tensor_infos(tensors: Iterable[Any]) -> dict[str, TensorInfo]:
    """Returns the types and shapes of a session's inputs or outputs, by name."""
    infos = {}
    for tensor in tensors:
        match = re.match(r"(?:optional\()?tensor\((\w+)", tensor.type)
        dtype = match[1] if match else "object"
        shape = tuple(size if isinstance(size, int) and size > 0 else None for size in tensor.shape)
        # An empty shape may stand for any rank.
        infos[tensor.name] = TensorInfo(_NUMPY_DTYPE_NAMES.get(dtype, dtype), shape or None)
    return infos


def _has_one_score_per_image(output: TensorInfo) -> bool:
    if not output.shape:
        return False
    return all(size == 1 for size in output.shape[1:])


def _layout_from_axis_names(axes: list[Any]) -> str | None:
    """Returns the layout that the names of an input's axes suggest, or None if they suggest none.

    Each axis is a size or a name. Where a size of 1 or 3 shows the channels, the names are ignored.
    """
    if len(axes) < 3 or axes[-3] in (1, 3) or axes[-1] in (1, 3):
        return None
    first, middle, last = (str(axis).lower() for axis in axes[-3:])
    if _CHANNEL_AXIS_NAME.search(first):
        return "channels_first"
    if _CHANNEL_AXIS_NAME.search(last):
        return "channels_last"
    # If exactly two adjacent axes are named like sides, the remaining one has the channels.
    is_spatial = [bool(_SPATIAL_AXIS_NAME.search(name)) for name in (first, middle, last)]
    if is_spatial == [True, True, False]:
        return "channels_last"
    if is_spatial == [False, True, True]:
        return "channels_first"
    return None


def _replace_class_maps(model: Any) -> dict[str, list[Any]]:
    """Edits the model so that each output of a `ZipMap` becomes the table that it was made from.

    A `ZipMap` turns each row of scores into a map from class to score.

    Returns:
        For each edited output's name, the classes of the table's columns, as integers or strings.
    """
    from onnx import TensorProto, helper

    producers = {name: node for node in model.graph.node for name in node.output}
    classes_by_output = {}
    for output in model.graph.output:
        last_node = producers.get(output.name)
        source = last_node
        while source is not None and source.op_type == "Identity":
            source = producers.get(source.input[0])
        if last_node is None or source is None or source.op_type != "ZipMap":
            continue
        # The node has one attribute for integer classes and one for strings, and uses only one.
        keys = max((helper.get_attribute_value(each) for each in source.attribute), key=len)
        classes_by_output[output.name] = [
            key.decode(errors="replace") if isinstance(key, bytes) else key for key in keys
        ]
        last_node.CopyFrom(helper.make_node("Identity", source.input[:1], [output.name]))
        output.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.FLOAT, None))
    return classes_by_output


def _class_order(keys: list[Any], card: Card) -> tuple[list[int] | None, tuple[str, ...] | None]:
    """Returns the order in which to read the columns of a former `ZipMap`, and their class names.

    Keys that are the numbers from 0 on, or the card's class names, are brought into that order.
    Any others stay in their order, and become the class names. What does not apply is None.
    """
    if not keys:
        return None, None
    for wanted in (list(range(len(keys))), list(card.class_names or ())):
        if set(keys) == set(wanted):
            return [keys.index(key) for key in wanted], None
    return None, tuple(str(key) for key in keys)


def _remove_final_activation(model: Any, output_name: str, has_one_score: bool) -> bool:
    """Edits a final softmax or single sigmoid out of the model, since it can saturate.

    Returns:
        Whether there was one, so that the output now holds logits.
    """
    activation = "Sigmoid" if has_one_score else "Softmax"
    tensor_name = output_name
    for node in reversed(model.graph.node):
        if tensor_name not in node.output:
            continue
        is_over_batch = any(each.name == "axis" and each.i == 0 for each in node.attribute)
        if node.op_type == activation and not is_over_batch:
            node.op_type = "Identity"
            del node.attribute[:]
            return True
        if node.op_type not in _VALUE_PRESERVING_OPERATORS:
            return False
        tensor_name = node.input[0]
    return False


def _verified_translation(
    path: Path, model: Any, binding: Binding, test_batches: Sequence[np.ndarray], session: Any
) -> Callable[[Any], tf.Tensor]:
    """Returns the graph as TensorFlow operations, from the inputs by name to the scores.

    Raises:
        InputError: The graph cannot be translated, or the translation's scores on `test_batches`
            are not those of the session.
    """
    if model is None:
        raise InputError("an ONNX file's gradient needs the onnx extra: pip install '.[onnx]'")
    from onnx.external_data_helper import load_external_data_for_model

    from prgf_tf.classifiers.translation.graph import TranslatedGraph

    load_external_data_for_model(model, str(path.parent))
    scores_name = binding.wanted_outputs[0]
    translation = TranslatedGraph(model, scores_name, binding.input_name)

    feeds = [binding.inputs(batch, len(batch)) for batch in test_batches]
    translated = np.concatenate([scores.ravel() for scores in translation.run_trials(feeds)])
    expected = np.concatenate([session.run([scores_name], feed)[0].ravel() for feed in feeds])
    has_half_precision = any(
        weight.data_type in _HALF_PRECISION_TYPES for weight in model.graph.initializer
    )
    is_full_precision = translation.is_exact and not has_half_precision
    tolerance = _FLOAT32_TOLERANCE if is_full_precision else _LOW_PRECISION_TOLERANCE
    largest_error = tolerance * np.abs(expected).max()
    agrees = (
        translated.shape == expected.shape and np.abs(translated - expected).max() <= largest_error
    )
    if not agrees:
        raise InputError("its translation to TensorFlow gives other scores than ONNX Runtime")
    return translation
