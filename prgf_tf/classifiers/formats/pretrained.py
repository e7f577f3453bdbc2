"""Loads a timm, transformers or KerasHub model from the files in its folder or repository.

A ResNet or ViT runs in our own TensorFlow networks (`classifiers/networks/`) if they implement
every one of its settings and weights. Any other model is built by timm or transformers, and runs
in PyTorch.
"""

import contextlib
import importlib.util
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared import processors
from prgf_tf.classifiers.declared.objects import record_timm_lineage
from prgf_tf.classifiers.declared.timm_config import IMAGENET_CLASSES, TimmConfig
from prgf_tf.classifiers.declared.timm_stem import ResNetStem, TimmResNet
from prgf_tf.classifiers.device import uses_gpu
from prgf_tf.classifiers.formats import torch_libraries
from prgf_tf.classifiers.formats.keras_presets import is_preset, load_preset
from prgf_tf.classifiers.formats.torch_devices import chosen_device
from prgf_tf.classifiers.formats.torch_modules import torch_network
from prgf_tf.classifiers.formats.weight_files import StateDict, find_weights, read_weights
from prgf_tf.classifiers.loading.model_files import CONFIG, Config, ModelFiles
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import GraphNetwork, LibraryModel, Lineage, Network
from prgf_tf.classifiers.networks.dinov2 import Dinov2
from prgf_tf.classifiers.networks.pytorch_layers import UnsupportedArchitecture, Weights
from prgf_tf.classifiers.networks.resnet import ResNet, timm_resnet, transformers_resnet
from prgf_tf.classifiers.networks.vit import ViT
from prgf_tf.classifiers.other_tasks import not_a_classifier_message
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import InputError, PrgfError, brief

_CLASSIFIER_CLASS_NAME = re.compile(r"ForImageClassification")
# A transformers model without a head can be a backbone if its `architectures` is one of these.
_BACKBONE_ARCHITECTURES = (["ResNetModel"], ["ViTModel"], ["Dinov2Model"])
_UNUSED_BACKBONE_WEIGHTS = re.compile(r"pooler\.|embeddings\.mask_token")
_DEFAULT_DINOV2_SIDE = 224  # It is built for this many pixels if its files declare no size.


@dataclass(frozen=True, kw_only=True)
class _PretrainedSpec:
    """What a configuration says about a model, and the two ways to build it from its weights.

    Attributes:
        library: "timm" or "transformers".
        declared_card: The preprocessing and the classes that the model declares.
        tensorflow_architecture: Returns our own architecture for the configuration, or raises
            `UnsupportedArchitecture` if ours do not cover it.
        build_torch_module: Builds the library's own PyTorch module from the weights.
        is_headless: Whether the model gives features instead of scores for classes.
        rename_weights: Gives the weights the names that our own architecture expects.
    """

    library: str
    declared_card: Card
    tensorflow_architecture: Callable[[], ResNet | ViT]
    build_torch_module: Callable[[StateDict], Any]
    is_headless: bool = False
    rename_weights: Callable[[StateDict], StateDict] = dict


def load_pretrained(
    files: ModelFiles, card: Card, options: LoadOptions, may_be_headless: bool = False
) -> Network:
    """Returns the network for a folder or a repository that has a `config.json`.

    A model without a head is refused unless `may_be_headless` is set, as it is for the backbone of
    a surrogate.
    """
    with _reporting_build_errors():
        config = files.read_json(CONFIG)
        if is_preset(config):
            network = load_preset(files, card, options.unsafe_load)
        else:
            spec = _read_spec(files, config, card, may_be_headless)
            network = _load_network(files, spec, card, options)
    network.revision = files.revision
    return network


@contextlib.contextmanager
def _reporting_build_errors() -> Iterator[None]:
    """Turns any unforeseen error from building a model into an `InputError`."""
    try:
        yield
    except (PrgfError, MemoryError):
        raise
    # A configuration can hold anything, and each library has its own errors.
    except Exception as error:
        raise InputError(
            f"it cannot be built from its {CONFIG} and weights: "
            f"{type(error).__name__}: {brief(error)}"
        ) from error


def _read_spec(
    files: ModelFiles, config: Config, card: Card, may_be_headless: bool
) -> _PretrainedSpec:
    if "architecture" in config:  # timm's key. That of transformers is `architectures`.
        return _timm_spec(TimmConfig.of_file(config), card, may_be_headless)
    if may_be_headless and config.get("architectures") in _BACKBONE_ARCHITECTURES:
        return _transformers_backbone_spec(files, config)
    return _transformers_classifier_spec(files, config, card)


def _timm_spec(config: TimmConfig, card: Card, may_be_headless: bool) -> _PretrainedSpec:
    is_headless = config.classes == 0
    if is_headless and not may_be_headless:
        raise InputError(not_a_classifier_message(f"a {config.architecture} without a head"))
    return _PretrainedSpec(
        library="timm",
        declared_card=config.card(),
        tensorflow_architecture=partial(
            timm_resnet, config.architecture, config.arguments, config.channels, config.classes
        ),
        build_torch_module=partial(torch_libraries.build_timm, config, card.image_size),
        is_headless=is_headless,
    )


def _transformers_classifier_spec(files: ModelFiles, config: Config, card: Card) -> _PretrainedSpec:
    _require_transformers_classifier(config)
    model_type = config["model_type"]

    def tensorflow_architecture() -> ResNet | ViT:
        if model_type == "vit":
            return ViT(config, processors.class_count(config))
        if model_type == "resnet":
            return transformers_resnet(config, processors.class_count(config))
        raise UnsupportedArchitecture(f"transformers' {model_type}")

    return _PretrainedSpec(
        library="transformers",
        declared_card=processors.card_from_files(files, config, card),
        tensorflow_architecture=tensorflow_architecture,
        build_torch_module=partial(torch_libraries.build_transformers, config),
    )


def _require_transformers_classifier(config: Config) -> None:
    """Raises `InputError` unless the configuration is of a classifier that transformers defines."""
    if str(config.get("module")).startswith("keras"):
        raise InputError("it is a Keras model that was saved unzipped; save it as a .keras file")
    model_type = config.get("model_type")
    if not model_type:
        raise InputError(f"its {CONFIG} names neither timm's `architecture` nor a `model_type`")
    if "auto_map" in config and not torch_libraries.is_in_transformers(model_type):
        raise InputError(
            "it is defined by the repository's own code, which is never run. If you trust that, "
            "load the model yourself, and give it as python:MODULE:CALLABLE"
        )
    class_names = config.get("architectures")
    if class_names and not any(_CLASSIFIER_CLASS_NAME.search(name) for name in class_names):
        raise InputError(not_a_classifier_message(f"a {class_names[0]}"))


def _transformers_backbone_spec(files: ModelFiles, config: Config) -> _PretrainedSpec:
    """Describes a transformers model without a head. It runs only in our TensorFlow networks."""
    model_type = config["model_type"]
    declared_card = processors.backbone_card(files, config)

    def tensorflow_architecture() -> ResNet | ViT:
        try:
            if model_type == "dinov2":
                size = declared_card.image_size
                return Dinov2(config, min(size) if size else _DEFAULT_DINOV2_SIDE)
            if model_type == "vit":
                return ViT(config, 0)
            return transformers_resnet(config, 0)
        except UnsupportedArchitecture as unknown:
            raise InputError(f"as a backbone it cannot have {unknown}") from unknown

    def rename_weights(tensors: StateDict) -> StateDict:
        # Our networks expect a classifier's names, which are the backbone's after a prefix.
        prefix = "resnet" if model_type == "resnet" else "vit"
        return {
            f"{prefix}.{name}": tensor
            for name, tensor in tensors.items()
            if not _UNUSED_BACKBONE_WEIGHTS.match(name)
        }

    def refuse_torch_module(tensors: StateDict) -> Any:
        raise InputError(f"its weights are not those of a plain {config['architectures'][0]}")

    return _PretrainedSpec(
        library="transformers",
        declared_card=declared_card,
        tensorflow_architecture=tensorflow_architecture,
        build_torch_module=refuse_torch_module,
        is_headless=True,
        rename_weights=rename_weights,
    )


def _load_network(
    files: ModelFiles, spec: _PretrainedSpec, card: Card, options: LoadOptions
) -> Network:
    """Fetches the weights, and builds the model in TensorFlow or else in PyTorch."""
    # A missing library is reported before a download that would be of no use without it.
    try:
        spec.tensorflow_architecture()
    except UnsupportedArchitecture as unknown:
        _require_library(spec, unknown)
    paths = find_weights(files, options.unsafe_load)
    fingerprint = files.fingerprint(paths)
    tensors = read_weights(files, paths)

    try:
        network = _tensorflow_network(spec, tensors)
    except UnsupportedArchitecture as unknown:
        _require_library(spec, unknown)
        module = spec.build_torch_module(tensors).to(chosen_device())
        network = torch_network(module, card)
        record_timm_lineage(module, network)

    if files.revision and network.declared.lineage == Lineage.AS_PUBLISHED:
        # Nothing suggests that a model on the hub with unchanged layers was trained anew.
        network.declared.lineage = None
    network.declared.add(spec.declared_card, expected=True)
    network.fingerprint = fingerprint
    network.hashes_weights = True
    network.is_headless = spec.is_headless
    network.library = LibraryModel(
        files, spec.declared_card, lambda: spec.build_torch_module(read_weights(files, paths))
    )
    return network


def _require_library(spec: _PretrainedSpec, unknown: UnsupportedArchitecture) -> None:
    """Raises `InputError` unless the library that is needed in place of TensorFlow is installed."""
    reason = f"the networks in TensorFlow do not cover {unknown}"
    torch_libraries.import_torch_library(spec.library, reason)


def _tensorflow_network(spec: _PretrainedSpec, tensors: StateDict) -> Network:
    """Builds the model from our own layers, or else raises `UnsupportedArchitecture`."""
    if _is_faster_in_torch(spec):
        raise UnsupportedArchitecture("a GPU that only PyTorch can use")
    architecture = spec.tensorflow_architecture()
    weights = Weights(spec.rename_weights(tensors))
    forward = architecture.build(weights)
    weights.require_all_taken()
    side = architecture.image_size
    network = GraphNetwork(
        call=lambda images: Reply(forward(images)),
        input_shape=(None, side, side, architecture.channels),
        gives_logits=True,
    )
    if spec.library == "timm" and isinstance(architecture, ResNet):
        network = TimmResNet(**vars(network), stem=ResNetStem.from_state_dict(tensors))
        has_new_head = architecture.classes != IMAGENET_CLASSES
        network.declared.lineage = Lineage.NEW_HEAD if has_new_head else Lineage.AS_PUBLISHED
    return network


def _is_faster_in_torch(spec: _PretrainedSpec) -> bool:
    """Returns whether the model's library could run it on a GPU that TensorFlow cannot use."""
    if spec.is_headless or not importlib.util.find_spec(spec.library):
        return False
    return not uses_gpu() and chosen_device() != "cpu"
