"""The options for reaching models. Importing this does not import TensorFlow."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import LOADING, SERVERS, Options, option, set_fields
from prgf_tf.core.shapes import LONGEST_SIDE


@dataclass(frozen=True, kw_only=True)
class LoadOptions(Options):
    """How to reach models. Each field is the flag of the same name."""

    checkpoint_dir: str | None = option(None, LOADING, "Where to look for Slim checkpoints first.")
    unsafe_load: bool = option(
        False, LOADING, "Lets a model file run code, write files and read those outside its folder."
    )
    custom_objects: Sequence[str] | None = option(
        None, LOADING, "Modules or .py files that define a Keras file's own layers."
    )
    token_env: str | None = option(
        None, SERVERS, "The environment variable that holds a bearer token."
    )
    token_file: str | None = option(None, SERVERS, "The file that holds a bearer token.")
    ca_cert: str | None = option(
        None, SERVERS, "A PEM file of the authority that signed the server's certificate."
    )
    max_qps: float | None = option(
        None,
        SERVERS,
        "The most images a second sent to a server, by all workers.",
        is_positive=True,
    )
    timeout: float = option(60.0, SERVERS, "Seconds to wait for a whole reply.", is_positive=True)
    retries: int = option(
        8, SERVERS, "How often a request is repeated after a passing fault.", lowest=0
    )
    max_request_mb: float = option(
        16.0, SERVERS, "The size that requests are split to.", is_positive=True
    )
    concurrency: int = option(4, SERVERS, "Requests in flight at once.", lowest=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if modules := self.custom_objects:
            modules = [modules] if isinstance(modules, str) else modules
        set_fields(self, custom_objects=tuple(modules) if modules else None)
        if self.checkpoint_dir and not os.path.isdir(os.path.expanduser(self.checkpoint_dir)):
            raise InputError(f"--checkpoint_dir: {self.checkpoint_dir} is not a folder")


@dataclass(frozen=True, kw_only=True)
class CardOptions(Options):
    """The keys of a model's card that are flags too."""

    signature: str | None = option(None, LOADING, "The SavedModel signature to call.")
    input_name: str | None = option(None, LOADING, "The input that takes the images.")
    output_name: str | None = option(None, LOADING, "The output that holds the scores.")
    image_size: int | None = option(
        None, LOADING, "The side of the images, for a model that takes any.", lowest=1
    )
    defence: str | None = option(
        None, LOADING, "Puts one of the paper's defences in front.", choices=("jpeg", "random")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.image_size or 0) > LONGEST_SIDE:
            raise InputError(
                f"--image_size={self.image_size}: the limit is {LONGEST_SIDE:,} pixels"
            )
