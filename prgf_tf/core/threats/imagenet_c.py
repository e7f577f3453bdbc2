"""The 15 corruptions of ImageNet-C (Hendrycks and Dietterich 2019). ε is the severity, 1 to 5.

The library `imagecorruptions-imaug` makes them all.
"""

from functools import partial
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation

IMAGENET_C = "imagenet_c"
CORRUPTIONS = (
    *("gaussian_noise", "shot_noise", "impulse_noise"),
    *("defocus_blur", "glass_blur", "motion_blur", "zoom_blur"),
    *("snow", "frost", "fog", "brightness"),
    *("contrast", "elastic_transform", "pixelate", "jpeg_compression"),
)
SEVERITIES = 1, 2, 3, 4, 5
# These take a seed of their own. The others draw from NumPy's global generator, which is seeded.
_WITH_OWN_SEED = "impulse_noise", "glass_blur"
_SMALLEST_SIDE = 32


class Corruption(Transformation):
    needs_colour = True

    def __init__(self, corruption: str) -> None:
        apply = partial(_corrupted, corruption)
        super().__init__(f"{IMAGENET_C}_{corruption}", apply, epsilons=SEVERITIES)
        self._words = corruption.replace("_", " ").replace("jpeg", "JPEG").replace("gau", "Gau")

    @property
    def title(self) -> str:
        return f"ImageNet-C: {self._words}"

    @property
    def symbol(self) -> str:
        return "levels of severity"

    def rungs_up_to(self, epsilon: float) -> list[float]:
        return [each for each in SEVERITIES if each <= max(epsilon, 1)]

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
        _library()

    def label_strength(self, epsilon: float) -> str:
        return f"severity {epsilon:g}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"{self._words} of severity {epsilon:g} out of 5"

    def describe_grid(self) -> str:
        return "Each image is corrupted once at each severity."


def _corrupted(name: str, image: np.ndarray, severity: int, rng: np.random.Generator) -> np.ndarray:
    own_seed = {"seed": int(rng.integers(2**32))} if name in _WITH_OWN_SEED else {}
    levels = np.rint(255 * image).astype(np.uint8)
    corrupted = _library().corrupt(levels, severity, name, **own_seed)
    if image.shape[2] == 1:  # the library gives three channels for a grey image too
        corrupted = np.rint(corrupted.mean(axis=2, keepdims=True))
    return corrupted.astype(np.float32) / np.float32(255)


def _library() -> Any:
    try:
        import imagecorruptions
    except ImportError as error:
        raise InputError(
            f"{IMAGENET_C} needs the `corruptions` extra: pip install 'prgf_tf[corruptions]'. "
            f"Its OpenCV needs the system's libGL ({brief(error)})"
        ) from error
    return imagecorruptions
