"""Declares the options for loading models and reaching servers.

The command line makes its flags from these fields, so this module does not import TensorFlow.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import LOADING, SERVERS, Options, option, set_fields
from prgf_tf.core.shapes import LONGEST_SIDE


@dataclass(frozen=True, kw_only=True)
class LoadOptions(Options):
    """How models are loaded and servers are reached. Each field is the flag of the same name.

    Args:
        checkpoint_dir: The folder in which Slim checkpoints are looked for first.
        unsafe_load: Whether a model file may run code, write files, and read files outside its
            folder. Set it only for files that you trust.
        custom_objects: The modules or .py files that define a Keras file's own layers.
        token_env: The name of the environment variable that holds a server's bearer token.
        token_file: The file that holds a server's bearer token.
        ca_cert: A PEM file of the authority that signed the server's certificate.
        max_qps: The most images that all workers together send to a server in a second.
        timeout: The seconds to wait for a server's whole reply.
        retries: How often a request is repeated after a temporary fault.
        max_request_mb: The size in megabytes above which a request is split.
        concurrency: The number of requests that may be in flight at once.

    Example:
        >>> from prgf_tf import LoadOptions
        >>> options = LoadOptions(token_env="MODEL_TOKEN", max_qps=50, custom_objects="my_layers")
        >>> options.custom_objects
        ('my_layers',)
    """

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
        "The most images that all workers together send to a server in a second.",
        is_positive=True,
    )
    timeout: float = option(60.0, SERVERS, "Seconds to wait for a whole reply.", is_positive=True)
    retries: int = option(
        8, SERVERS, "How often a request is repeated after a temporary fault.", lowest=0
    )
    max_request_mb: float = option(
        16.0, SERVERS, "The size in megabytes above which a request is split.", is_positive=True
    )
    concurrency: int = option(
        4, SERVERS, "The number of requests that may be in flight at once.", lowest=1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, custom_objects=_as_module_names(self.custom_objects))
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
        if self.image_size is not None and self.image_size > LONGEST_SIDE:
            raise InputError(
                f"--image_size={self.image_size}: the limit is {LONGEST_SIDE:,} pixels"
            )


def _as_module_names(modules: Sequence[str] | None) -> tuple[str, ...] | None:
    """Returns one name or several as a tuple, and None if there are none."""
    if not modules:
        return None
    if isinstance(modules, str):
        return (modules,)
    return tuple(modules)
