"""From whatever names a model to a `Classifier`."""

import contextlib
import difflib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.defences import defend
from prgf_tf.classifiers.device import on_device, require_eager_tensorflow, use_full_precision
from prgf_tf.classifiers.formats.callables import callable_network, import_network
from prgf_tf.classifiers.formats.keras_files import import_custom_objects, load_keras_file
from prgf_tf.classifiers.formats.onnx import is_onnx, load_onnx
from prgf_tf.classifiers.formats.pretrained import load_pretrained
from prgf_tf.classifiers.formats.saved_models import is_saved_model, load_saved_model, versions_in
from prgf_tf.classifiers.formats.tflite import is_tflite, load_tflite
from prgf_tf.classifiers.formats.torch_programs import load_program
from prgf_tf.classifiers.hubs.repositories import is_bare_name, repository_of
from prgf_tf.classifiers.hubs.tf_hub import is_handle, load_from_hub
from prgf_tf.classifiers.loading.backbones import AUTO, BACKBONE, SEARCH, SEARCHED, backbone_side
from prgf_tf.classifiers.loading.card_files import MODEL_SUFFIXES, built_in_cards, follow_cards
from prgf_tf.classifiers.loading.model_files import ADAPTER, CONFIG, ModelFiles, refuse_adapter
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.placement import require_chosen_device
from prgf_tf.classifiers.serving.address import is_serving_address
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.data.file_formats import file_digest, format_of

ModelLike: TypeAlias = Classifier | str | os.PathLike[str] | Callable[[Any], Any]


def load_model(
    model: ModelLike, *, options: LoadOptions | None = None, device: str | None = None, **card: Any
) -> Classifier:
    """Loads anything that `--model` takes, a Keras or PyTorch model, or a function to scores.

    Keyword arguments are the keys of a card, such as `input_range=(0, 255)`. `device` is "auto",
    "cpu" or "gpu". A model from a name or a file is put there, and an object stays where it is.
    """
    use_full_precision()
    require_eager_tensorflow()
    with on_device(device):
        classifier = _load(model, parse_card(card, "load_model"), options or LoadOptions())
        if device:
            require_chosen_device(classifier)
    return classifier


def _load(model: ModelLike, overrides: Card, options: LoadOptions) -> Classifier:
    if isinstance(model, Classifier):
        if overrides != Card():
            raise InputError(f"{model.name} is already loaded, so its card cannot change")
        model.refresh()
        return model
    if callable(model):
        name = getattr(model, "name", None) or getattr(model, "__name__", type(model).__name__)
        with _naming(name):
            return _assemble(name, callable_network(model, overrides), overrides)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a {type(model).__name__} is not a model, a path or a function")
    return _recipe(model, overrides, options).load()


def as_given(model: Any, given: Classifier, card: Card) -> Classifier:
    """Returns a classifier for a trained copy of the `given` model, with that model's card."""
    stated = replace(card, source=None)
    with _naming(name := f"{given.name}, hardened"):
        return _assemble(name, callable_network(model, stated), stated)


def as_multi_label(model: Classifier) -> Classifier:
    """Returns a multi-label copy, since the caller may go on using the model as it is."""
    card = Card(multi_label=True)
    return _in_place_of(model, model.undefended.with_card(card), card)


def corrected(model: Classifier, card: Card) -> Classifier:
    """Returns a copy with the card that a check has corrected, by dropping a range or a mean."""
    had_mean = model.undefended.card.mean and not card.mean
    stated = Card(mean=(0.0,), std=(1.0,)) if had_mean else Card(input_range=(0, 1))
    return _in_place_of(model, model.undefended.corrected(card), stated)


def _in_place_of(model: Classifier, changed: Classifier, keys: Card) -> Classifier:
    """Returns `changed` behind the model's defence. A worker loads it by these `keys` of a card."""
    changed = defend(changed, model.card.defence) if model.card.defence else changed
    changed.recipe = model.recipe and replace(model.recipe, card=keys.over(model.recipe.card))
    return changed


def load_surrogate(model: ModelLike, shape: Shape, options: LoadOptions) -> Classifier:
    """For a target that takes images of `shape`. It may be a backbone, with no classes at all."""
    if not isinstance(model, str | os.PathLike):
        surrogate = load_model(model)
        if surrogate is not model:
            surrogate.is_surrogate = True
        return surrogate
    if model != AUTO:
        return replace(_recipe(model, Card(), options), may_be_headless=True).load()
    backbone = load_model(BACKBONE, options=options, image_size=backbone_side(shape))
    backbone.is_backbone, backbone.chosen_by = True, AUTO
    return backbone


def load_surrogates(
    models: Sequence[ModelLike], shape: Shape, options: LoadOptions
) -> list[Classifier]:
    """`search` stands for several, among which the fit chooses."""
    loaded = []
    for model in models:
        for name in SEARCHED if model == SEARCH else [model]:
            loaded.append(surrogate := load_surrogate(name, shape, options))
            if model == SEARCH:
                surrogate.is_backbone, surrogate.chosen_by = True, SEARCH
    return loaded


def _recipe(model: str | os.PathLike[str], overrides: Card, options: LoadOptions) -> "ModelLoader":
    name = without_secrets(os.fspath(model))
    with _naming(name):
        resolved, folders = follow_cards(os.fspath(model), overrides)
    return ModelLoader(name, resolved, (*folders, Path.cwd()), options)


@dataclass(frozen=True)
class ModelLoader:
    """All that another process needs to load the same model."""

    name: str
    card: Card
    module_folders: tuple[Path, ...]
    options: LoadOptions
    may_be_headless: bool = False

    def load(self) -> Classifier:
        use_full_precision()
        with _naming(self.name):
            network = _load_source(self)
            classifier = _assemble(self.name, network, self.card)
        classifier.undefended.is_surrogate = self.may_be_headless
        source = network.declared.card.source or self.card.source or ""
        source = os.path.abspath(source) if os.path.exists(source) else source
        classifier.recipe = replace(self, card=replace(self.card, source=source))
        return classifier


def _assemble(name: str, network: Network, card: Card) -> Classifier:
    classifier = Classifier(name, network, replace(card, defence=None))
    return defend(classifier, card.defence) if card.defence else classifier


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        text = str(error)
        raise InputError(text if text.startswith(name) else f"{name}: {text}") from error


def _load_source(recipe: ModelLoader) -> Network:
    card, options, folders = recipe.card, recipe.options, list(recipe.module_folders)
    source = card.source or ""
    scheme, _, rest = source.partition(":")
    if scheme == "python":
        return import_network(rest, card, folders)
    if not os.path.exists(source) and (repository := repository_of(source)):
        from prgf_tf.classifiers.hubs.huggingface import open_repository

        network = load_pretrained(
            open_repository(repository), card, options, recipe.may_be_headless
        )
        pinned = replace(repository, revision=network.revision)
        network.declared.card = replace(network.declared.card, source=str(pinned))
        return network
    if is_serving_address(source):
        from prgf_tf.classifiers.serving.served_models import serving_network

        return serving_network(source, card, options)
    if is_handle(source):
        return load_from_hub(source, card, options.unsafe_load)
    if scheme in ("slim", "efficientnet-lite", "keras", "external"):
        from prgf_tf.classifiers.networks.built_in import built_in_network

        return built_in_network(scheme, rest, card, options)
    path = Path(source).expanduser()
    if files := _pretrained_at(path):
        return load_pretrained(files, card, options, recipe.may_be_headless)
    if os.path.isdir(path):
        return load_saved_model(path, card, options.unsafe_load)
    if os.path.isfile(path):
        return _load_file(path, card, options, folders)
    from prgf_tf.classifiers.networks.built_in import application_network, find_application

    if find_application(source):
        return application_network(source, card)
    raise InputError(f"{source} is no file, folder or built-in model; {_hint(source, folders)}")


def _pretrained_at(path: Path) -> ModelFiles | None:
    """`path` is the model's folder, its configuration, or the weights to take."""
    is_weights = path.suffix == ".safetensors" and os.path.isfile(path)
    folder = path.parent if is_weights or path.name in (CONFIG, ADAPTER) else path
    refuse_adapter([ADAPTER] if os.path.isfile(folder / ADAPTER) else [])
    if not os.path.isfile(folder / CONFIG):
        if os.path.isdir(folder) and any(folder.glob("*.safetensors")):
            raise InputError(f"its weights need the model's {CONFIG} beside them")
        return None
    if folder == path and any(map(is_saved_model, [folder, *versions_in(folder)])):
        return None
    files = ModelFiles.in_folder(folder)
    if is_weights:
        files.keep_weights(path.name)
    return files


def _hint(source: str, folders: list[Path]) -> str:
    """A card has made its source a path, so the name is looked for below the card's folder too."""
    for name in (source, *(source.removeprefix(f"{folder}{os.sep}") for folder in folders)):
        if is_bare_name(name) and Path(name).suffix.lower() not in (*MODEL_SUFFIXES, ".toml"):
            return f"for a model on Hugging Face, write hf://{name}"
    guess = difflib.get_close_matches(source, built_in_cards(), n=1)
    return f"did you mean {guess[0]}?" if guess else "`prgf models` lists those"


def _load_file(path: Path, card: Card, options: LoadOptions, folders: list[Path]) -> Network:
    """By its content. Its name only decides whose error a damaged file gets."""
    if path.name in ("saved_model.pb", "saved_model.pbtxt"):
        return load_saved_model(path.parent, card, options.unsafe_load)
    kind: str = format_of(path)
    with path.open("rb") as file:
        head = file.read(8)
    if kind != "hdf5" and (is_tflite(head) or is_onnx(head)):  # either may end in an archive
        kind = "tflite" if is_tflite(head) else "onnx"
    elif kind not in ("keras", "hdf5", "pt2"):
        kind = path.suffix.lower().removeprefix(".")
    if kind in ("keras", "hdf5", "h5"):
        modules = [*(card.custom_objects or ()), *(options.custom_objects or ())]
        return load_keras_file(path, card, options, import_custom_objects(modules, folders))
    if kind in ("tflite", "onnx"):
        return (load_tflite if kind == "tflite" else load_onnx)(path, card, options.unsafe_load)
    if kind == "pt2":
        network = callable_network(load_program(path, options.unsafe_load), card)
        network.fingerprint, network.hashes_weights = file_digest(path), True
        return network
    raise InputError(
        "expected a .keras, .h5, .tflite, .onnx, .pt2 or .toml file; give any other model, a "
        "PyTorch module too, as python:MODULE:CALLABLE"
    )
