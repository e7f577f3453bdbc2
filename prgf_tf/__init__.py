"""Measures how well an image classifier resists an attacker who has its weights or can query it."""

import os
import platform
import sys

import lazy_loader

from prgf_tf.core.version import __version__ as __version__

# With TensorFlow's other kernels, an image's last bits depend on what shares its batch. It chooses
# oneDNN by itself only on the newer processors, and reads this when it is imported.
if sys.platform == "linux" and platform.machine() == "x86_64":
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")

# `__init__.pyi` lists the public names. Each is imported when it is first used, so that `--help`
# does not wait for TensorFlow.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
