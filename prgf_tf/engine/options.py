"""What to run on, and how. Importing this does not import TensorFlow."""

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
Images: TypeAlias = Any  # arrays, tensors, pairs, or a dataset of TensorFlow or PyTorch


def is_path(value: object) -> TypeGuard[PathLike]:
    return isinstance(value, str | os.PathLike)


@dataclass(frozen=True)
class Inputs(Options):
    """The models and the images, as the user names them."""

    model: Any = option(
        None,
        INPUTS,
        "hf://OWNER/NAME, a built-in name, a .toml card, a .keras, .h5, .tflite or .onnx file, a "
        "SavedModel, timm or transformers folder, a TF Hub handle, a server's address, or "
        "python:MODULE:CALLABLE.",
    )
    images: Images = option(
        "images", INPUTS, "A folder of images, a .npy or .npz file, or CIFAR-10.", flag="input_dir"
    )
    labels: Any = option(
        None,
        INPUTS,
        "A label file, or `predictions` to take the model's own predictions as the labels. Else "
        "`labels` there, class folders, or predictions.",
    )
    number_images: int | None = option(None, INPUTS, "How many images to take.", lowest=1)
    surrogates: Sequence[Any] | Any = option(
        (),
        INPUTS,
        "Models that give gradients; one with other classes gets a fitted head. `auto` takes a "
        "public one, and `search` the best of four. Else the target's card's; else `none`, or "
        "`auto` in an audit of large images.",
    )
    checks: bool = option(
        True, RUNNING, "Probes the target first for causes of a false result (--nochecks)."
    )
    first_label: int | None = option(
        None, INPUTS, "The number that your labels give the first class: 0 or 1."
    )
    options: LoadOptions = field(default_factory=LoadOptions)
    card: Mapping[str, Any] = field(default_factory=dict)  # keys that override the model's card
    class_names: Sequence[str] = ()  # as other images have shown them, for a model without any
    is_labelled: bool = False  # the images are a dataset that was loaded for such a model before

    @property
    def asks_for_predictions(self) -> bool:
        return isinstance(self.labels, str) and self.labels == PREDICTIONS

    @property
    def named_surrogates(self) -> list[Any]:
        """The surrogates as a list, also where a single one was given."""
        if isinstance(self.surrogates, list | tuple):
            return list(self.surrogates)
        return [self.surrogates]


@dataclass(frozen=True, kw_only=True)
class RunOptions(DeviceOptions):
    """Where the work is done, and where its results go. These change no result."""

    output_dir: PathLike | None = option(
        None, OUTPUT, "Where results go; a stopped run resumes. Else under outputs/."
    )
    overwrite: bool = option(False, OUTPUT, "Replaces the run that --output_dir holds.")
    workers: int | None = option(None, RUNNING, "Ray actors to spread the images over.", lowest=1)
    ray_address: str | None = option(
        None, RUNNING, "A Ray cluster; without --workers, one actor a GPU or node."
    )
    ray_timeout: float = option(
        300.0, RUNNING, "Seconds to wait for the cluster to start a worker.", is_positive=True
    )
    command: str | None = None  # as the summary records it
    equivalent_command: str | None = None  # of a call from Python, for the report's advice
    call: Mapping[str, str] | None = None  # that call's arguments as source text, by their names

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ray_address and without_secrets(self.ray_address) != self.ray_address:
            # Ray takes no credentials there, and would log them.
            raise InputError(
                "--ray_address: expected an address without a user, a password or a query"
            )

    @property
    def folder(self) -> Path | None:
        return Path(self.output_dir).expanduser() if self.output_dir else None

    @property
    def uses_ray(self) -> bool:
        return (self.workers or 1) > 1 or self.ray_address is not None

    @property
    def local_device(self) -> str:
        """The device of this process. A cluster's GPUs are its workers', so it then needs none."""
        return "auto" if self.device == "gpu" and self.ray_address else self.device
