"""Where a model runs."""

from prgf_tf.classifiers import device
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gpu_search import why_none
from prgf_tf.core.errors import InputError


def describe_place(model: Classifier) -> str:
    network = model.undefended.network
    if runtime := network.runtime():
        return f"on the {'GPU' if runtime.is_on_gpu else 'CPU'}, in {runtime.library}"
    return "on its server" if network.is_remote else "where its own code puts it"


def library_without_gpu(model: Classifier) -> str | None:
    runtime = model.network.runtime()
    return runtime.library if runtime and not runtime.is_on_gpu else None


def require_chosen_device(target: Classifier) -> None:
    if device.CHOSEN.get() == "gpu" and (library := library_without_gpu(target)):
        raise InputError(f"--device=gpu: {target.name} would run on the CPU: {why_none(library)}")
