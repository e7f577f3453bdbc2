"""Recognises what kind of source a model has, and hands it to the loader of that kind.

The clients of hubs and servers, and the built-in networks, are imported only where a source needs
them.
"""

import difflib
import os
from dataclasses import replace
from pathlib import Path

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.callables import callable_network, import_network
from prgf_tf.classifiers.formats.keras_files import import_custom_objects, load_keras_file
from prgf_tf.classifiers.formats.onnx import is_onnx, load_onnx
from prgf_tf.classifiers.formats.pretrained import load_pretrained
from prgf_tf.classifiers.formats.saved_models import is_saved_model, load_saved_model, versions_in
from prgf_tf.classifiers.formats.tflite import is_tflite, load_tflite
from prgf_tf.classifiers.formats.torch_programs import load_program
from prgf_tf.classifiers.hubs.repositories import Repository, is_bare_name, repository_of
from prgf_tf.classifiers.hubs.tf_hub import is_handle, load_from_hub
from prgf_tf.classifiers.loading.card_files import MODEL_SUFFIXES, built_in_cards
from prgf_tf.classifiers.loading.model_files import (
    ADAPTER_CONFIG,
    CONFIG,
    ModelFiles,
    refuse_adapter,
)
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.serving.address import is_serving_address
from prgf_tf.core.errors import InputError
from prgf_tf.data.file_formats import file_digest, format_of

_BUILT_IN_SCHEMES = ("slim", "efficientnet-lite", "keras", "external")
_HEADER_BYTES = 8  # enough to recognise a LiteRT or an ONNX file


def load_network(
    card: Card, options: LoadOptions, module_folders: list[Path], may_be_headless: bool
) -> Network:
    """Loads the network that is the card's `source`.

    Args:
        card: The merged card. Its source is a model, and no further card.
        options: How to reach the model.
        module_folders: Where to look for the Python modules that the card names.
        may_be_headless: Whether a pretrained model without a classification head is accepted.
    """
    source = card.source or ""
    scheme, _, name = source.partition(":")
    if scheme == "python":
        return import_network(name, card, module_folders)
    repository = None if os.path.exists(source) else repository_of(source)
    if repository:
        return _load_from_hugging_face(repository, card, options, may_be_headless)
    if is_serving_address(source):
        from prgf_tf.classifiers.serving.served_models import serving_network

        return serving_network(source, card, options)
    if is_handle(source):
        return load_from_hub(source, card, options.unsafe_load)
    if scheme in _BUILT_IN_SCHEMES:
        from prgf_tf.classifiers.networks.built_in import built_in_network

        return built_in_network(scheme, name, card, options)

    path = Path(source).expanduser()
    pretrained_files = _pretrained_files_at(path)
    if pretrained_files:
        return load_pretrained(pretrained_files, card, options, may_be_headless)
    if os.path.isdir(path):
        return load_saved_model(path, card, options.unsafe_load)
    if os.path.isfile(path):
        return _load_file(path, card, options, module_folders)

    from prgf_tf.classifiers.networks.built_in import application_network, find_application

    if find_application(source):
        return application_network(source, card)
    hint = _hint_for_unknown_source(source, module_folders)
    raise InputError(f"{source} is no file, folder or built-in model; {hint}")


def _load_from_hugging_face(
    repository: Repository, card: Card, options: LoadOptions, may_be_headless: bool
) -> Network:
    """Loads the model, and declares its commit as its source, so that workers load the same."""
    from prgf_tf.classifiers.hubs.huggingface import open_repository

    network = load_pretrained(open_repository(repository), card, options, may_be_headless)
    pinned = replace(repository, revision=network.revision)
    network.declared.card = replace(network.declared.card, source=str(pinned))
    return network


def _pretrained_files_at(path: Path) -> ModelFiles | None:
    """Returns the files of a timm, transformers or KerasHub model, or None if `path` is not one.

    `path` may be the model's folder, its configuration, or the weights that are to be used.
    """
    is_weights = path.suffix == ".safetensors" and os.path.isfile(path)
    is_file_of_model = is_weights or path.name in (CONFIG, ADAPTER_CONFIG)
    folder = path.parent if is_file_of_model else path
    if os.path.isfile(folder / ADAPTER_CONFIG):
        refuse_adapter([ADAPTER_CONFIG])
    if not os.path.isfile(folder / CONFIG):
        if os.path.isdir(folder) and any(folder.glob("*.safetensors")):
            raise InputError(f"its weights need the model's {CONFIG} beside them")
        return None
    # A folder that has both a configuration and a SavedModel stands for the SavedModel.
    if folder == path and any(is_saved_model(each) for each in [folder, *versions_in(folder)]):
        return None
    files = ModelFiles.in_folder(folder)
    if is_weights:
        files.keep_weights(path.name)
    return files


def _load_file(path: Path, card: Card, options: LoadOptions, module_folders: list[Path]) -> Network:
    if path.name in ("saved_model.pb", "saved_model.pbtxt"):
        return load_saved_model(path.parent, card, options.unsafe_load)
    file_format = _detect_format(path)
    if file_format in ("keras", "hdf5", "h5"):
        modules = [*(card.custom_objects or ()), *(options.custom_objects or ())]
        return load_keras_file(path, card, options, import_custom_objects(modules, module_folders))
    if file_format == "tflite":
        return load_tflite(path, card, options.unsafe_load)
    if file_format == "onnx":
        return load_onnx(path, card, options.unsafe_load)
    if file_format == "pt2":
        network = callable_network(load_program(path, options.unsafe_load), card)
        network.fingerprint = file_digest(path)
        network.hashes_weights = True
        return network
    raise InputError(
        "expected a .keras, .h5, .tflite, .onnx, .pt2 or .toml file; give any other model, a "
        "PyTorch module too, as python:MODULE:CALLABLE"
    )


def _detect_format(path: Path) -> str:
    """Returns the format of a model file by its content, or its suffix if that shows nothing.

    So the name only decides which loader gets to report that a file is damaged.
    """
    container_format = format_of(path)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if container_format == "hdf5":
        return container_format
    # LiteRT and ONNX files may end in an archive, so their headers count before that format does.
    if is_tflite(header):
        return "tflite"
    if is_onnx(header):
        return "onnx"
    if container_format in ("keras", "pt2"):
        return container_format
    return path.suffix.lower().removeprefix(".")


def _hint_for_unknown_source(source: str, folders: list[Path]) -> str:
    """Returns a guess at what the user meant: a model on Hugging Face, or a built-in one."""
    # A card has made its source an absolute path, so it is tried without the card's folder too.
    relative_names = [source.removeprefix(f"{folder}{os.sep}") for folder in folders]
    for name in (source, *relative_names):
        looks_like_file = Path(name).suffix.lower() in (*MODEL_SUFFIXES, ".toml")
        if is_bare_name(name) and not looks_like_file:
            return f"for a model on Hugging Face, write hf://{name}"
    similar = difflib.get_close_matches(source, built_in_cards(), n=1)
    return f"did you mean {similar[0]}?" if similar else "`prgf models` lists those"
