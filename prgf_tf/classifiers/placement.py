"""Tells which device a loaded model runs on, and holds the target to `--device=gpu`.

These functions need a `Classifier`, and with it TensorFlow, so they are not part of `device.py`.
"""

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import CHOSEN_DEVICE
from prgf_tf.classifiers.gpu_detection import why_no_gpu
from prgf_tf.core.errors import InputError


def describe_place(model: Classifier) -> str:
    """Returns the words that complete "the model runs ...", such as "on the CPU, in PyTorch"."""
    network = model.undefended.network
    runtime = network.runtime()
    if runtime:
        processor = "GPU" if runtime.is_on_gpu else "CPU"
        return f"on the {processor}, in {runtime.library}"
    if network.is_remote:
        return "on its server"
    return "where its own code puts it"


def library_without_gpu(model: Classifier) -> str | None:
    """Returns the library that runs the model on the CPU, or None if it is not known to."""
    runtime = model.network.runtime()
    if runtime and not runtime.is_on_gpu:
        return runtime.library
    return None


def require_chosen_device(target: Classifier) -> None:
    """Raises `InputError` if the user has asked for a GPU, and the target would run on the CPU."""
    if CHOSEN_DEVICE.get() != "gpu":
        return
    library = library_without_gpu(target)
    if library:
        raise InputError(f"--device=gpu: {target.name} would run on the CPU: {why_no_gpu(library)}")
