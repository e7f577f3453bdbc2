"""Chooses PyTorch's device and precision, and passes tensors between PyTorch and TensorFlow.

Tensors pass by DLPack where both libraries use the same GPU, and through NumPy otherwise. PyTorch
is an optional extra, so this module does not import it: whoever has a PyTorch model has done that.
"""

import contextlib
import importlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers import device, gpu_detection
from prgf_tf.core.errors import brief

# In newer versions of PyTorch, each of these members of `torch.backends` has an `fp32_precision`.
_BACKENDS_WITH_PRECISION = (
    "cudnn.conv",
    "cudnn.rnn",
    "cuda.matmul",
    "mkldnn.conv",
    "mkldnn.matmul",
)


def chosen_device() -> str:
    """Returns the device for the modules that we build. A user's own module is never moved."""
    return "cuda" if device.allows_gpu() and gpu_detection.torch_has_gpu() else "cpu"


def move_program_to_device(program: Any) -> Any:
    """Moves an `ExportedProgram` to the chosen device, along with the operations that name one."""
    passes = importlib.import_module("torch.export.passes")
    return passes.move_to_device_pass(program, chosen_device())


def first_float_tensor(module: Any) -> Any:
    """Returns a weight or a buffer that shows the module's device and precision, or None."""
    for tensor in itertools.chain(module.parameters(), module.buffers()):
        if tensor.is_floating_point():
            return tensor
    return None


def is_on_gpu(module: Any) -> bool:
    weight = first_float_tensor(module)
    return weight is not None and weight.is_cuda


def shares_device(module: Any) -> bool:
    """Returns whether the module is on TensorFlow's GPU, so that tensors can pass by DLPack."""
    if not is_on_gpu(module):
        return False
    is_on_first_gpu = not first_float_tensor(module).device.index  # TensorFlow takes the first.
    return is_on_first_gpu and device.uses_gpu()


def to_torch(values: Any) -> Any:
    """Copies an array or a TensorFlow tensor into PyTorch, where a module may change it."""
    torch = sys.modules["torch"]
    if tf.is_tensor(values) and values.dtype.is_floating:
        return torch.from_dlpack(tf.experimental.dlpack.to_dlpack(values)).clone()
    return torch.tensor(np.asarray(values))


def to_tensorflow(tensor: Any) -> tf.Tensor:
    """Copies a PyTorch tensor into TensorFlow by DLPack, without leaving its device."""
    torch = sys.modules["torch"]
    # TensorFlow needs memory that is aligned and contiguous, as that of a fresh copy is.
    aligned = tensor.detach().clone(memory_format=torch.contiguous_format)
    if aligned.is_cuda:
        torch.cuda.synchronize(aligned.device)  # TensorFlow has a CUDA stream of its own.
    return tf.experimental.dlpack.from_dlpack(torch.utils.dlpack.to_dlpack(aligned))


def call_torch_in_graph(
    function: Callable[..., list[Any]],
    inputs: list[Any],
    output_dtypes: list[tf.DType],
    use_dlpack: bool,
) -> list[tf.Tensor]:
    """Adds a call of a PyTorch function to the TensorFlow graph that is being traced.

    TensorFlow prints the traceback of any callback that raises. So an error in `function` is caught
    there, and comes out of the graph as a failed assertion with its message.

    Args:
        function: Takes one value for each input, and returns a list of PyTorch tensors.
        inputs: The tensors to call it with.
        output_dtypes: The TensorFlow types of the tensors that it returns.
        use_dlpack: If set, `function` gets TensorFlow tensors, and its results stay on their
            device. Otherwise it gets NumPy arrays, and its results pass through the host.

    Returns:
        The function's results, whose shapes are unknown to the graph.
    """
    error_messages = [""]

    def call_with_status(*values: Any) -> list[Any]:
        """Returns 0 and the function's results, or 1 and placeholders if it fails."""
        try:
            results = function(*values)
        except MemoryError:
            raise
        except Exception as error:
            error_messages.append(f"{type(error).__name__}: {brief(error)}")
            placeholders = [np.zeros((), dtype.as_numpy_dtype) for dtype in output_dtypes]
            return [np.int64(1), *placeholders]
        if use_dlpack:
            return [np.int64(0), *(to_tensorflow(result) for result in results)]
        return [np.int64(0), *(result.detach().cpu().numpy() for result in results)]

    python_operation = tf.py_function if use_dlpack else tf.numpy_function
    status, *outputs = python_operation(call_with_status, inputs, [tf.int64, *output_dtypes])
    # The message takes a call of its own, since the first may run on a GPU, which holds no strings.
    message = tf.numpy_function(lambda _: error_messages[-1], [status], tf.string)
    with tf.control_dependencies([tf.raw_ops.Assert(condition=status == 0, data=[message])]):
        return [tf.identity(output) for output in outputs]


class _FullPrecision:
    """Makes contexts in which PyTorch computes in full float32, and not in TF32.

    TF32's rounding would drown the small differences that attacks measure. The settings hold for
    the whole process, and calls from several threads overlap. So the first context to open changes
    them, and the last one to close restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_contexts = 0
        self._restore = contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._open_contexts == 0:
                self._switch_off_tf32(sys.modules["torch"])
            self._open_contexts += 1
        try:
            yield
        finally:
            with self._lock:
                self._open_contexts -= 1
                if self._open_contexts == 0:
                    self._restore.close()

    def _switch_off_tf32(self, torch: Any) -> None:
        """Changes both of PyTorch's sets of settings, and notes how to restore each.

        PyTorch refuses to read an older setting that differs from the newer ones. So the newer
        ones are changed last, and an older one that cannot be read is left alone.
        """
        backends = []
        for name in _BACKENDS_WITH_PRECISION:
            with contextlib.suppress(AttributeError):
                backend = reduce(getattr, name.split("."), torch.backends)
                self._restore.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backends.append(backend)
        with contextlib.suppress(RuntimeError):
            cudnn = torch.backends.cudnn
            self._restore.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        with contextlib.suppress(RuntimeError):
            previous = torch.get_float32_matmul_precision()
            self._restore.callback(torch.set_float32_matmul_precision, previous)
            torch.set_float32_matmul_precision("highest")
        for backend in backends:
            backend.fp32_precision = "ieee"


full_precision = _FullPrecision()  # Use it as `with full_precision():`.
