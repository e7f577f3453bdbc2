"""Declares the options that say what a run works on (`Inputs`) and where it runs (`RunOptions`).

A field that is made with `option` is also a command-line flag. This module must not import
TensorFlow, so that `--help` stays quick.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import INPUTS, OUTPUT, RUNNING, Options, option
from prgf_tf.data.dataset import PREDICTIONS

PathLike = str | os.PathLike[str]
Images: TypeAlias = Any  # arrays, tensors, (image, label) pairs, or a TensorFlow or PyTorch dataset


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


@dataclass(frozen=True)
class Inputs(Options):
    """Names the models and the images of a run, before any of them is loaded.

    Attributes:
        options: How models that are given by name are fetched, loaded or reached.
        card: Keys that override those of the target's card.
        class_names: Names that other images have shown, for a target that has none of its own.
        is_labelled: Whether `images` is a `Dataset` that was already labelled for such a model.
    """

    model: Any = option(
        None,
        INPUTS,
        "The model to test: hf://OWNER/NAME, a built-in name, a .toml card, a .keras, .h5, .tflite "
        "or .onnx file, a SavedModel, timm or transformers folder, a TF Hub handle, a server's "
        "address, or python:MODULE:CALLABLE.",
    )
    images: Images = option(
        "images", INPUTS, "A folder of images, a .npy or .npz file, or CIFAR-10.", flag="input_dir"
    )
    labels: Any = option(
        None,
        INPUTS,
        "A label file, or `predictions` to take the model's own predictions as the labels. By "
        "default they come from a file `labels` beside the images, else from class folders, else "
        "from the predictions.",
    )
    number_images: int | None = option(None, INPUTS, "How many images to take.", lowest=1)
    surrogates: Sequence[Any] | Any = option(
        (),
        INPUTS,
        "Models whose gradients guide the attack; one with other classes gets a fitted head. "
        "`auto` takes a public one, and `search` the best of five. The default is those of the "
        "target's card, or else `none`, or `auto` in an audit of large images.",
    )
    checks: bool = option(
        True, RUNNING, "Probes the target first for causes of a false result (--nochecks)."
    )
    first_label: int | None = option(
        None, INPUTS, "The number that your labels give the first class: 0 or 1."
    )
    options: LoadOptions = field(default_factory=LoadOptions)
    card: Mapping[str, Any] = field(default_factory=dict)
    class_names: Sequence[str] = ()
    is_labelled: bool = False

    @property
    def asks_for_predictions(self) -> bool:
        """Returns whether the user wants the target's own predictions as the labels."""
        return isinstance(self.labels, str) and self.labels == PREDICTIONS

    @property
    def named_surrogates(self) -> list[Any]:
        """Returns the surrogates as a list, also where a single one was given."""
        if isinstance(self.surrogates, list | tuple):
            return list(self.surrogates)
        return [self.surrogates]


@dataclass(frozen=True, kw_only=True)
class RunOptions(DeviceOptions):
    """Says where the work is done, and where its results go. None of this changes a result.

    Attributes:
        command: The command line that started the run, which the summary records.
        equivalent_command: For a call from Python, a command that does the same. The report bases
            its advice on it.
        call: The arguments of that call as source text, by their names.
    """

    output_dir: PathLike | None = option(
        None,
        OUTPUT,
        "The folder for the results, by default under outputs/. A stopped run resumes there.",
    )
    overwrite: bool = option(False, OUTPUT, "Replaces the run that --output_dir holds.")
    workers: int | None = option(
        None, RUNNING, "The number of Ray actors to spread the images over.", lowest=1
    )
    ray_address: str | None = option(
        None,
        RUNNING,
        "The address of a Ray cluster. Without --workers, each GPU or node gets one actor.",
    )
    ray_timeout: float = option(
        300.0, RUNNING, "Seconds to wait for the cluster to start a worker.", is_positive=True
    )
    command: str | None = None
    equivalent_command: str | None = None
    call: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        # Ray takes no credentials in its address, and would write them to its logs.
        if self.ray_address and without_secrets(self.ray_address) != self.ray_address:
            raise InputError(
                "--ray_address: expected an address without a user, a password or a query"
            )

    @property
    def folder(self) -> Path | None:
        """Returns `output_dir` as a path with `~` expanded, or None if nothing is to be saved."""
        return Path(self.output_dir).expanduser() if self.output_dir else None

    @property
    def uses_ray(self) -> bool:
        has_several_workers = self.workers is not None and self.workers > 1
        return has_several_workers or self.ray_address is not None

    @property
    def local_device(self) -> str:
        """Returns the device of this process, which needs no GPU if a cluster does the work."""
        if self.device == "gpu" and self.ray_address:
            return "auto"
        return self.device
