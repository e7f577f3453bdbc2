"""The options for reaching models. Importing this does not import TensorFlow."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    """How to reach models. Each field is the flag of the same name."""

    checkpoint_dir: str | None = None
    unsafe_load: bool = False
    custom_objects: Sequence[str] | None = None
    token_env: str | None = None
    token_file: str | None = None
    ca_cert: str | None = None
    max_qps: float | None = None
    timeout: float = 60.0
    retries: int = 8
    max_request_mb: float = 16.0
    concurrency: int = 4

    def __post_init__(self) -> None:
        if modules := self.custom_objects:
            modules = [modules] if isinstance(modules, str) else modules
        object.__setattr__(self, "custom_objects", tuple(modules) if modules else None)
        for name in ("max_qps", "timeout", "max_request_mb", "concurrency"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"--{name}={value}: expected a positive number")
        if self.retries < 0:
            raise InputError(f"--retries={self.retries}: expected 0 or more")
        if self.checkpoint_dir and not os.path.isdir(os.path.expanduser(self.checkpoint_dir)):
            raise InputError(f"--checkpoint_dir: {self.checkpoint_dir} is not a folder")
