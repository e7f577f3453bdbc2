"""Defines the notes on the device that a run uses.

They concern only speed and repeatability, so none of them makes a run unreliable.
"""

from prgf_tf.classifiers import device, gpu_detection
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.placement import library_without_gpu
from prgf_tf.core.finding import Finding, check, note


@check
def gpu_unused(target: Classifier) -> Finding | None:
    """Notes that the target runs on the CPU, though there is a GPU that the run may use."""
    library = library_without_gpu(target)
    if not (library and device.allows_gpu() and gpu_detection.is_gpu_present()):
        return None
    if library == gpu_detection.TENSORFLOW and gpu_detection.is_hidden_from_tensorflow():
        return None
    return note(
        f"{target.name} runs on the CPU: {gpu_detection.why_no_gpu(library)}. "
        "--device=cpu leaves this note out"
    )


@check
def gpu_repeatability(target: Classifier) -> Finding | None:
    """Notes that a run may not repeat exactly, if TensorFlow or the target uses a GPU."""
    runtime = target.network.runtime()
    is_target_on_gpu = runtime is not None and runtime.is_on_gpu
    if not (device.uses_gpu() or is_target_on_gpu):
        return None
    return note(
        "on a GPU, convolutions are set to be deterministic, but some gradients and the choice of "
        "kernels by batch size are not. A repeated or resumed run may not be repeatable to the "
        "query; for one that is, give --device=cpu"
    )


@check
def xla_failed(reason: str | None) -> Finding | None:
    """Notes that XLA could not compile the target. `reason` is None where nothing failed."""
    if not reason:
        return None
    return note(f"XLA failed, so the target runs without it ({reason})")
