"""ONNX files, through ONNX Runtime."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.errors import InputError, brief
from prgf_tf.loading.signatures import Binding, Signature, bind

_SECOND_FIELDS = b"\x12\x1a\x22\x28\x32\x3a\x42"
_DTYPES = {"float": "float32", "double": "float64"}
_KEEP_VALUES = ("Identity", "Reshape", "Squeeze", "Flatten")
# Others, such as Azure's, may send the images elsewhere. TF32 would drown the probes.
_PROVIDERS = {"CUDAExecutionProvider": {"use_tf32": 0}, "CPUExecutionProvider": {}}


def is_onnx(head: bytes) -> bool:
    """ONNX has no signature, but begins with its version and then another of its fields."""
    return len(head) > 2 and head[0] == 8 and 3 <= head[1] < 64 and head[2] in _SECOND_FIELDS


def load_onnx(path: Path, card: Card) -> Network:
    session = _open(path)
    signature = Signature(_infos(session.get_inputs()), _infos(session.get_outputs()))
    binding = bind({card.signature or "": signature}, card, guess_output=True)
    edited = None if binding.classes_name else _without_activation(path, binding)
    if edited:
        session = _open(path, edited)

    def call(batch: np.ndarray) -> Reply:
        outputs = session.run(binding.wanted_outputs, binding.inputs(batch, len(batch)))
        return binding.reply(dict(zip(binding.wanted_outputs, outputs, strict=True)))

    with path.open("rb") as file:
        fingerprint = hashlib.file_digest(file, "sha256").hexdigest()
    return Network(
        call=call,
        is_graph=False,
        input_shape=binding.input.shape or None,
        input_dtype=binding.input.dtype,
        gives_logits=bool(edited),
        lacks_gradient="it is an ONNX model",
        fingerprint=fingerprint,  # not of the weights, which may be in other files
    )


def _without_activation(path: Path, binding: Binding) -> bytes | None:
    """The file without a final softmax or single sigmoid, whose output can saturate to 0 and 1."""
    try:
        import onnx
    except ImportError:  # ONNX Runtime alone still runs it
        return None
    model, name = onnx.load(path, "protobuf", load_external_data=False), binding.output_name
    is_binary = set((binding.output.shape or (None, None))[1:]) <= {1}
    for node in reversed(model.graph.node):
        if name not in node.output:
            continue
        is_over_batch = any(each.name == "axis" and each.i == 0 for each in node.attribute)
        if node.op_type == ("Sigmoid" if is_binary else "Softmax") and not is_over_batch:
            node.op_type = "Identity"
            del node.attribute[:]
            return model.SerializeToString()
        if node.op_type not in _KEEP_VALUES:
            break
        name = node.input[0]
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
    providers = [p for p in _PROVIDERS.items() if p[0] in onnxruntime.get_available_providers()]
    try:
        return onnxruntime.InferenceSession(edited or str(path), options, providers)
    except Exception as error:  # its own errors share no base class
        raise InputError(f"ONNX Runtime cannot load it: {brief(error)}") from error


def _infos(tensors: list[Any]) -> dict[str, TensorInfo]:
    def info(tensor: Any) -> TensorInfo:
        dtype = tensor.type[len("tensor(") : -1] if tensor.type.startswith("tensor") else "object"
        shape = tuple(n if isinstance(n, int) and n > 0 else None for n in tensor.shape)
        return TensorInfo(_DTYPES.get(dtype, dtype), shape)

    return {tensor.name: info(tensor) for tensor in tensors}
