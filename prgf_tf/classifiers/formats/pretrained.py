"""timm and transformers models from their files: in TensorFlow if that is exact, else bridged."""

import contextlib
import importlib.util
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared import processors
from prgf_tf.classifiers.declared.objects import note_lineage
from prgf_tf.classifiers.declared.timm_config import IMAGENET_CLASSES, TimmConfig
from prgf_tf.classifiers.declared.timm_stem import Stem, TimmResNet
from prgf_tf.classifiers.device import uses_gpu
from prgf_tf.classifiers.formats import torch_libraries
from prgf_tf.classifiers.formats.keras_presets import is_preset, load_preset
from prgf_tf.classifiers.formats.torch_devices import chosen_device
from prgf_tf.classifiers.formats.torch_modules import torch_network
from prgf_tf.classifiers.formats.weight_files import Tensors, find_weights, read_weights
from prgf_tf.classifiers.loading.model_files import CONFIG, Config, ModelFiles
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import GraphNetwork, LibraryModel, Lineage, Network
from prgf_tf.classifiers.networks.dinov2 import Dinov2
from prgf_tf.classifiers.networks.pytorch_layers import NotKnown, Weights
from prgf_tf.classifiers.networks.resnet import ResNet, timm_resnet, transformers_resnet
from prgf_tf.classifiers.networks.vit import ViT
from prgf_tf.classifiers.other_tasks import no_classifier
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import InputError, PrgfError, brief

_CLASSIFIER = re.compile(r"ForImageClassification")
_BARE_MODELS = ["ResNetModel"], ["ViTModel"], ["Dinov2Model"]
_UNUSED = re.compile(r"pooler\.|embeddings\.mask_token")
_USUAL_SIDE = 224


@dataclass(frozen=True)
class _Description:
    library: str
    declared: Card
    ours: Callable[[], ResNet | ViT]  # raises `NotKnown`
    theirs: Callable[[Tensors], Any]  # a PyTorch module
    is_headless: bool = False
    renamed: Callable[[Tensors], Tensors] = dict  # as our networks know them


def load_pretrained(
    files: ModelFiles, card: Card, options: LoadOptions, may_be_headless: bool = False
) -> Network:
    with _reading():
        config = files.read_json(CONFIG)
        if is_preset(config):
            network = load_preset(files, card, options.unsafe_load)
        else:
            network = _load(files, _describe(files, config, card, may_be_headless), card, options)
    network.revision = files.revision
    return network


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (PrgfError, MemoryError):
        raise
    except Exception as error:  # a configuration can hold anything, and each library has its own
        raise InputError(
            f"it cannot be built from its {CONFIG} and weights: "
            f"{type(error).__name__}: {brief(error)}"
        ) from error


def _describe(files: ModelFiles, config: Config, card: Card, may_be_headless: bool) -> _Description:
    if "architecture" in config:
        return _timm(TimmConfig.of_file(config), card, may_be_headless)
    if may_be_headless and config.get("architectures") in _BARE_MODELS:
        return _bare_transformers(files, config)
    return _transformers(files, config, card)


def _load(files: ModelFiles, model: _Description, card: Card, options: LoadOptions) -> Network:
    try:
        model.ours()
    except NotKnown as unknown:  # said before a download that would be of no use
        _require_library(model, unknown)
    paths = find_weights(files, options.unsafe_load)
    fingerprint, tensors = files.fingerprint(paths), read_weights(files, paths)
    try:
        if _is_quicker_in_torch(model):
            raise NotKnown("a GPU that only PyTorch can use")
        architecture = model.ours()
        network = _native(architecture, Weights(model.renamed(tensors)))
        if model.library == "timm" and isinstance(architecture, ResNet):
            network = TimmResNet(**vars(network), stem=Stem.of(tensors))
            has_new_head = architecture.classes != IMAGENET_CLASSES
            network.declared.lineage = Lineage.NEW_HEAD if has_new_head else Lineage.AS_PUBLISHED
    except NotKnown as unknown:
        _require_library(model, unknown)
        module = model.theirs(tensors).to(chosen_device())
        network = torch_network(module, card)
        note_lineage(module, network)
    if files.revision and network.declared.lineage == Lineage.AS_PUBLISHED:
        network.declared.lineage = None  # on the hub, nothing suggests that it was trained anew
    network.declared.add(model.declared, expected=True)
    network.fingerprint, network.hashes_weights = fingerprint, True
    network.is_headless = model.is_headless
    network.library = LibraryModel(
        files, model.declared, lambda: model.theirs(read_weights(files, paths))
    )
    return network


def _is_quicker_in_torch(model: _Description) -> bool:
    is_possible = not model.is_headless and importlib.util.find_spec(model.library)
    return bool(is_possible) and not uses_gpu() and chosen_device() != "cpu"


def _timm(config: TimmConfig, card: Card, may_be_headless: bool) -> _Description:
    if not (config.classes or may_be_headless):
        raise InputError(no_classifier(f"a {config.architecture} without a head"))
    return _Description(
        "timm",
        config.card(),
        partial(
            timm_resnet, config.architecture, config.arguments, config.channels, config.classes
        ),
        partial(torch_libraries.build_timm, config, card.image_size),
        is_headless=not config.classes,
    )


def _transformers(files: ModelFiles, config: Config, card: Card) -> _Description:
    if str(config.get("module")).startswith("keras"):
        raise InputError("it is a Keras model that was saved unzipped; save it as a .keras file")
    if not (kind := config.get("model_type")):
        raise InputError(f"its {CONFIG} names neither timm's `architecture` nor a `model_type`")
    if "auto_map" in config and not torch_libraries.is_in_transformers(kind):
        raise InputError(
            "it is defined by the repository's own code, which is never run. If you trust that, "
            "load the model yourself, and give it as python:MODULE:CALLABLE"
        )
    if (names := config.get("architectures")) and not any(map(_CLASSIFIER.search, names)):
        raise InputError(no_classifier(f"a {names[0]}"))

    def ours() -> ResNet | ViT:
        if kind not in ("resnet", "vit"):
            raise NotKnown(f"transformers' {kind}")
        return (ViT if kind == "vit" else transformers_resnet)(
            config, processors.classes_in(config)
        )

    declared = processors.files_card(files, config, card)
    return _Description(
        "transformers", declared, ours, partial(torch_libraries.build_transformers, config)
    )


def _bare_transformers(files: ModelFiles, config: Config) -> _Description:
    """A backbone, whose weights are named as within a classifier but for the prefix."""
    kind, declared = config["model_type"], processors.backbone_card(files, config)

    def ours() -> ResNet | ViT:
        try:
            if kind == "dinov2":
                return Dinov2(config, min(declared.image_size or (_USUAL_SIDE,)))
            return (ViT if kind == "vit" else transformers_resnet)(config, 0)
        except NotKnown as unknown:
            raise InputError(f"as a backbone it cannot have {unknown}") from unknown

    def renamed(tensors: Tensors) -> Tensors:
        prefix = "resnet" if kind == "resnet" else "vit"
        return {f"{prefix}.{n}": t for n, t in tensors.items() if not _UNUSED.match(n)}

    def theirs(tensors: Tensors) -> Any:
        raise InputError(f"its weights are not those of a plain {config['architectures'][0]}")

    return _Description("transformers", declared, ours, theirs, True, renamed)


def _require_library(model: _Description, unknown: NotKnown) -> None:
    torch_libraries.require(model.library, f"the networks in TensorFlow do not cover {unknown}")


def _native(architecture: ResNet | ViT, weights: Weights) -> Network:
    forward = architecture.build(weights)
    weights.require_all_taken()
    side = architecture.image_size
    return GraphNetwork(
        call=lambda images: Reply(forward(images)),
        input_shape=(None, side, side, architecture.channels),
        gives_logits=True,
    )
