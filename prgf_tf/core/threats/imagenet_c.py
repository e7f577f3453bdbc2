"""Defines the 15 corruptions of ImageNet-C (Hendrycks and Dietterich 2019) as threats.

For each of them, ε is the severity from 1 to 5. The optional library `imagecorruptions-imaug` makes
the images, and is imported only when one of these threats is used.
"""

from functools import partial
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation

IMAGENET_C = "imagenet_c"
CORRUPTIONS = (
    # Noise.
    "gaussian_noise",
    "shot_noise",
    "impulse_noise",
    # Blur.
    "defocus_blur",
    "glass_blur",
    "motion_blur",
    "zoom_blur",
    # Weather.
    "snow",
    "frost",
    "fog",
    "brightness",
    # Digital.
    "contrast",
    "elastic_transform",
    "pixelate",
    "jpeg_compression",
)
SEVERITIES = (1, 2, 3, 4, 5)

# These take a seed as an argument. The others draw from NumPy's global generator, which
# `Transformation` seeds.
_CORRUPTIONS_WITH_SEED = ("impulse_noise", "glass_blur")
# The library refuses images with a shorter side than this.
_SMALLEST_SIDE = 32


class Corruption(Transformation):
    """Applies one of the `CORRUPTIONS`, once at each severity."""

    needs_colour = True

    def __init__(self, corruption: str) -> None:
        apply = partial(_corrupt, corruption)
        super().__init__(f"{IMAGENET_C}_{corruption}", apply, epsilons=SEVERITIES)
        words = corruption.replace("_", " ")
        self._display_name = words.replace("jpeg", "JPEG").replace("gaussian", "Gaussian")

    @property
    def title(self) -> str:
        return f"ImageNet-C: {self._display_name}"

    @property
    def symbol(self) -> str:
        return "levels of severity"

    def epsilons_up_to(self, epsilon: float) -> list[float]:
        """Returns the severities up to ε, and at least the first."""
        return [severity for severity in SEVERITIES if severity <= max(epsilon, 1)]

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        if epsilon not in SEVERITIES:
            raise InputError(f"{flag}={epsilon:g}: {self.name} takes a severity of 1, 2, 3, 4 or 5")

    def check_shape(self, shape: Shape) -> None:
        super().check_shape(shape)
        if min(shape[:2]) < _SMALLEST_SIDE:
            raise InputError(
                f"the threat {self.name} needs images of at least {_SMALLEST_SIDE} pixels a side, "
                f"and the model takes {shape[0]}x{shape[1]}"
            )
        _import_library()  # so that a missing library is reported before the run starts

    def label_strength(self, epsilon: float) -> str:
        return f"severity {epsilon:g}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"{self._display_name} of severity {epsilon:g} out of 5"

    def describe_grid(self) -> str:
        return "Each image is corrupted once at each severity."


def _corrupt(name: str, image: np.ndarray, severity: int, rng: np.random.Generator) -> np.ndarray:
    """Applies the named corruption to an H×W×C image in [0, 1], by way of 8 bits."""
    options = {}
    if name in _CORRUPTIONS_WITH_SEED:
        options["seed"] = int(rng.integers(2**32))
    levels = np.rint(255 * image).astype(np.uint8)
    corrupted = _import_library().corrupt(levels, severity, name, **options)
    if image.shape[2] == 1:  # the library gives three channels for a grey image too
        corrupted = np.rint(corrupted.mean(axis=2, keepdims=True))
    return corrupted.astype(np.float32) / np.float32(255)


def _import_library() -> Any:
    """Returns the module `imagecorruptions`, or raises an error that says how to install it."""
    try:
        import imagecorruptions
    except ImportError as error:
        raise InputError(
            f"{IMAGENET_C} needs the `corruptions` extra: pip install 'prgf_tf[corruptions]'. "
            f"Its OpenCV needs the system's libGL ({brief(error)})"
        ) from error
    return imagecorruptions
