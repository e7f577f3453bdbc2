"""Where a model runs."""

from prgf_tf.classifiers import device
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gpu_search import TENSORFLOW, why_none
from prgf_tf.classifiers.network import Network, Runtime
from prgf_tf.core.errors import InputError


def runtime_of(network: Network) -> Runtime | None:
    """None for a server or a function, whose device is its own affair."""
    return network.runtime or (Runtime(TENSORFLOW, device.uses_gpu) if network.is_graph else None)


def describe_place(model: Classifier) -> str:
    network = (model.inner or model).network
    if runtime := runtime_of(network):
        return f"on the {'GPU' if runtime.is_on_gpu() else 'CPU'}, in {runtime.library}"
    return "on its server" if network.is_remote else "where its own code puts it"


def library_without_gpu(model: Classifier) -> str | None:
    runtime = runtime_of((model.inner or model).network)
    return runtime.library if runtime and not runtime.is_on_gpu() else None


def require_chosen_device(target: Classifier) -> None:
    if device.CHOSEN.get() == "gpu" and (library := library_without_gpu(target)):
        raise InputError(f"--device=gpu: {target.name} would run on the CPU: {why_none(library)}")
