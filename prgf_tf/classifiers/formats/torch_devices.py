"""PyTorch's device and precision, and the way of a tensor between it and TensorFlow."""

import contextlib
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers import device, gpu_search
from prgf_tf.core.errors import brief

_PRECISIONS = "cudnn.conv", "cudnn.rnn", "cuda.matmul", "mkldnn.conv", "mkldnn.matmul"


def chosen_device() -> str:
    """For the modules that are built here."""
    return "cuda" if device.allows_gpu() and gpu_search.torch_has_one() else "cpu"


def place_program(program: Any) -> Any:
    """An exported graph names its device in its operations too."""
    passes = importlib.import_module("torch.export.passes")
    return passes.move_to_device_pass(program, chosen_device())


def first_tensor(module: Any) -> Any:
    """It tells the module's device and type. None where it has no weights."""
    held = (tensor for kind in (module.parameters, module.buffers) for tensor in kind())
    return next((tensor for tensor in held if tensor.is_floating_point()), None)


def is_on_gpu(module: Any) -> bool:
    return (like := first_tensor(module)) is not None and like.is_cuda


def shares_device(module: Any) -> bool:
    """Tensors then pass by DLPack. TensorFlow takes the first GPU."""
    return is_on_gpu(module) and not first_tensor(module).device.index and device.uses_gpu()


def to_torch(values: Any) -> Any:
    """A copy, since a module may change its input."""
    torch = sys.modules["torch"]
    if tf.is_tensor(values) and values.dtype.is_floating:
        return torch.from_dlpack(tf.experimental.dlpack.to_dlpack(values)).clone()
    return torch.tensor(np.asarray(values))


def to_tensorflow(tensor: Any) -> tf.Tensor:
    torch = sys.modules["torch"]
    aligned = tensor.detach().clone(memory_format=torch.contiguous_format)
    if aligned.is_cuda:
        torch.cuda.synchronize(aligned.device)  # TensorFlow has a stream of its own
    return tf.experimental.dlpack.from_dlpack(torch.utils.dlpack.to_dlpack(aligned))


def in_graph(
    function: Callable[..., list[Any]], given: list[Any], types: list[Any], is_direct: bool
) -> list[Any]:
    """`function` returns PyTorch's tensors. It gets arrays, or tensors where it `is_direct`.

    An error comes out as an assertion, since TensorFlow would print a callback's traceback.
    """
    problems = [""]

    def guarded(*values: Any) -> list[Any]:
        try:
            outputs = function(*values)
        except MemoryError:
            raise
        except Exception as error:
            problems.append(f"{type(error).__name__}: {brief(error)}")
            return [np.int64(1), *(np.zeros((), kind.as_numpy_dtype) for kind in types)]
        passed = (to_tensorflow(t) if is_direct else t.detach().cpu().numpy() for t in outputs)
        return [np.int64(0), *passed]

    call = tf.py_function if is_direct else tf.numpy_function
    failed, *outputs = call(guarded, given, [tf.int64, *types])
    problem = tf.numpy_function(lambda _: problems[-1], [failed], tf.string)  # no GPU holds text
    with tf.control_dependencies([tf.raw_ops.Assert(condition=failed == 0, data=[problem])]):
        return [tf.identity(output) for output in outputs]


class _FullPrecision:
    """TF32 would drown the probes. The settings are the process's, and calls overlap."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._calls:
                self._switch_off_tf32(sys.modules["torch"])
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if not self._calls:
                    self._undo.close()

    def _switch_off_tf32(self, torch: Any) -> None:
        """PyTorch has older settings and newer, and refuses to read the older where they differ."""
        newer = []
        for name in _PRECISIONS:
            with contextlib.suppress(AttributeError):
                owner = reduce(getattr, name.split("."), torch.backends)
                self._undo.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
                newer.append(owner)
        with contextlib.suppress(RuntimeError):
            cudnn = torch.backends.cudnn
            self._undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        with contextlib.suppress(RuntimeError):
            setter = torch.set_float32_matmul_precision
            self._undo.callback(setter, torch.get_float32_matmul_precision())
            setter("highest")
        for owner in newer:
            owner.fp32_precision = "ieee"


full_precision = _FullPrecision()
