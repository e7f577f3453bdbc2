"""What the device does to a run."""

from prgf_tf.checks.finding import Finding, check, note
from prgf_tf.classifiers import device


@check
def gpu_repeatability() -> Finding | None:
    if not device.configure():
        return None
    return note(
        "on a GPU, convolutions are set to be deterministic, but some gradients and the choice of "
        "kernels by batch size are not. A repeated or resumed run may not be repeatable to the "
        "query; for one that is, hide the GPU with CUDA_VISIBLE_DEVICES=-1"
    )


@check
def xla_failed(reason: str | None) -> Finding | None:
    return note(f"XLA failed, so the target runs without it ({reason})") if reason else None
