"""ONNX files, through ONNX Runtime."""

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
from prgf_tf.classifiers.formats.onnx_edits import read_graph, skip_activation, unzip_maps
from prgf_tf.classifiers.loading.signatures import Binding, Signature, bind
from prgf_tf.classifiers.network import CUDA_PROVIDER, Declared, Network, OnnxNetwork
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.safety.onnx_files import check_onnx
from prgf_tf.core.errors import InputError, brief

_SECOND_FIELDS = b"\x12\x1a\x22\x28\x32\x3a\x42"
_DTYPES = {"float": "float32", "double": "float64"}
_HALVES = 10, 16  # ONNX's numbers for float16 and bfloat16
_LAST_BITS, _ROUNDING = 1e-3, 0.2  # of the largest score
_CHANNELS = re.compile(r"chan|colou?r|depth|(^|_)(n?ch?|rgb)$")
_SIDE = re.compile(r"height|width|rows|cols|(^|_)[hw]$")
# Others, such as Azure's, may send the images elsewhere. TF32 would drown the probes.
_PROVIDERS = {CUDA_PROVIDER: {"use_tf32": 0}, "CPUExecutionProvider": {}}


def is_onnx(head: bytes) -> bool:
    """ONNX has no signature, but begins with its version and then another of its fields."""
    return len(head) > 2 and head[0] == 8 and 3 <= head[1] < 64 and head[2] in _SECOND_FIELDS


def load_onnx(path: Path, card: Card, unsafe_load: bool) -> Network:
    model = read_graph(path)
    if not unsafe_load:
        check_onnx(model, path)
    session = _open(path)
    outputs, maps = _infos(session.get_outputs()), unzip_maps(model) if model else {}
    if not model and any("map(" in output.type for output in session.get_outputs()):
        raise InputError("its maps of classes need the onnx extra: pip install '.[onnx]'")
    outputs |= {name: TensorInfo("float32", (None, len(keys))) for name, keys in maps.items()}
    inputs = {tensor.name: tensor for tensor in session.get_inputs()}
    optional = frozenset(name for name in inputs if inputs[name].type.startswith("optional"))
    signature = Signature(_infos(inputs.values()), outputs, optional=optional)
    binding = bind({card.signature or "": signature}, card, guess_output=True)
    is_binary = set((binding.output.shape or (None, None))[1:]) <= {1}
    scores = binding.wanted_outputs[0]
    gives_logits = (
        bool(model) and not binding.classes_name and skip_activation(model, scores, is_binary)
    )
    if maps or gives_logits:
        session = _open(path, model.SerializeToString())
    order, names = _classes(maps.get(scores, []), card)

    def call(batch: np.ndarray) -> Reply:
        values = session.run(binding.wanted_outputs, binding.inputs(batch, len(batch)))
        values[0] = values[0][..., order] if order else values[0]
        return binding.reply(dict(zip(binding.wanted_outputs, values, strict=True)))

    def translate(batches: Sequence[np.ndarray]) -> Callable[[tf.Tensor], tf.Tensor]:
        translation = _translated(path, model, binding, batches, session)

        def scores_of(batch: tf.Tensor) -> tf.Tensor:
            values = translation(binding.inputs(batch, tf.shape(batch)[0], tf.repeat))
            return tf.gather(values, order, axis=-1) if order else values

        return scores_of

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        fingerprint = hashlib.sha256(content).hexdigest()
        is_dynamic = content.find(b"DynamicQuantize") >= 0  # its scale is that of the whole batch
    network = OnnxNetwork(
        call=call,
        input_shape=binding.image_shape,
        input_dtype=binding.input.dtype,
        session=session,
        mixes_batch=is_dynamic,
        gives_logits=gives_logits,
        lacks_gradient="it is an ONNX model",
        translate=translate,
        output_name=scores,
        fingerprint=fingerprint,  # not of the weights, which may be in other files
        declared=Declared(Card(layout=_layout(inputs[binding.input_name].shape))),
    )
    network.declared.add(Card(class_names=names))
    return network


def _translated(
    path: Path, model: Any, binding: Binding, batches: Sequence[np.ndarray], session: Any
) -> Callable[[Any], tf.Tensor]:
    if not model:
        raise InputError("an ONNX file's gradient needs the onnx extra: pip install '.[onnx]'")
    from onnx.external_data_helper import load_external_data_for_model

    from prgf_tf.classifiers.translation.graph import Translation

    load_external_data_for_model(model, str(path.parent))
    output = binding.wanted_outputs[0]
    translation = Translation(model, output, binding.input_name)
    trials = [binding.inputs(batch, len(batch)) for batch in batches]
    ours = np.concatenate([each.ravel() for each in translation.try_on(trials)])
    theirs = np.concatenate([session.run([output], feeds)[0].ravel() for feeds in trials])
    is_exact = translation.is_exact and all(
        t.data_type not in _HALVES for t in model.graph.initializer
    )
    allowed = (_LAST_BITS if is_exact else _ROUNDING) * np.abs(theirs).max()
    if ours.shape != theirs.shape or not np.abs(ours - theirs).max() <= allowed:
        raise InputError("its translation to TensorFlow gives other scores than ONNX Runtime")
    return translation


def _classes(keys: list[Any], card: Card) -> tuple[list[int] | None, tuple[str, ...] | None]:
    """The order in which to read a map's scores, and their names."""
    for wanted in (list(range(len(keys))), list(card.class_names or ())):
        if set(keys) == set(wanted):
            return [keys.index(key) for key in wanted] or None, None
    return None, tuple(map(str, keys))


def _layout(axes: list[Any]) -> str | None:
    """By the axes' names, where the sizes leave it open."""
    if len(axes) < 3 or axes[-3] in (1, 3) or axes[-1] in (1, 3):
        return None
    first, middle, last = (str(axis).lower() for axis in axes[-3:])
    if _CHANNELS.search(first) or _CHANNELS.search(last):
        return "channels_first" if _CHANNELS.search(first) else "channels_last"
    if _SIDE.search(middle) and bool(_SIDE.search(first)) != bool(_SIDE.search(last)):
        return "channels_last" if _SIDE.search(first) else "channels_first"
    return None


def _open(path: Path, edited: bytes | None = None) -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise InputError("it needs the onnx extra: pip install '.[onnx]'") from error
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # its errors are raised as well
    # Idle threads would spin, and take the processor from the attack.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if edited:
        key = "session.model_external_initializers_file_folder_path"
        options.add_session_config_entry(key, str(path.parent))
    usable = set(onnxruntime.get_available_providers()) - (
        set() if allows_gpu() else {CUDA_PROVIDER}
    )
    if CUDA_PROVIDER in usable:
        onnxruntime.preload_dlls()  # those that pip has installed
    providers = [each for each in _PROVIDERS.items() if each[0] in usable]
    try:
        return onnxruntime.InferenceSession(edited or str(path), options, providers)
    except Exception as error:  # its own errors share no base class
        raise InputError(f"ONNX Runtime cannot load it: {brief(error)}") from error


def _infos(tensors: Iterable[Any]) -> dict[str, TensorInfo]:
    def info(tensor: Any) -> TensorInfo:
        dtype = (
            match[1]
            if (match := re.match(r"(?:optional\()?tensor\((\w+)", tensor.type))
            else "object"
        )
        shape = tuple(n if isinstance(n, int) and n > 0 else None for n in tensor.shape)
        return TensorInfo(_DTYPES.get(dtype, dtype), shape or None)  # no sizes may be any rank

    return {tensor.name: info(tensor) for tensor in tensors}
