"""Finds the card that does what another library's preprocessor does, by running it on test images.

Each family of models has its own preprocessor, and one setting means different things in different
families, so the settings are not parsed. Plain colours reveal the range and the normalisation. A
wide image reveals the resizing and cropping, and a tall one confirms the result.
"""

import itertools
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.preprocessing import from_model_values, states_range
from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.framing import INTERPOLATIONS, KERAS_INTERPOLATIONS, Framing

# Maps one uint8 image to the model's input values. Both have the shape [height, width, channels].
Preprocess = Callable[[np.ndarray], Any]

# The test images have these heights and widths. They are unusual, so that any resizing shows.
_SQUARE_SIZE = (301, 301)
_WIDE_SIZE = (331, 492)
_TALL_SIZE = (413, 290)
# The search tries centre crops that keep at least this fraction of the side.
_SMALLEST_CROP_FRACTION = 0.7
# A card may differ from the preprocessor by this much, averaged over pixels in [0, 1]. Filters of
# the same name differ a little between libraries.
_TOLERANCE = 1.5 / 255


def measure_preprocessing(
    preprocess: Preprocess, channels: int, origin: str, user_card: Card
) -> Card:
    """Returns a card whose preprocessing matches `preprocess`.

    Args:
        preprocess: The preprocessor to imitate.
        channels: The number of channels in the images that it takes.
        origin: What error messages call the preprocessor.
        user_card: The user's own card. If that states the input's range or normalisation, a
            preprocessor that cannot be matched gives an empty card instead of an error.

    Raises:
        InputError: The preprocessor fails, or no card does the same.
    """
    try:
        return _matching_card(partial(_run_preprocessor, preprocess, origin), channels, origin)
    except InputError:
        if states_range(user_card):
            return Card()
        raise


def _run_preprocessor(preprocess: Preprocess, origin: str, image: np.ndarray) -> np.ndarray:
    """Returns the preprocessor's output in float64, and reports its failure as an `InputError`."""
    try:
        return np.asarray(preprocess(image), np.float64)
    except InputError:
        raise
    except Exception as error:  # Another library may raise anything on an unexpected image.
        raise _no_match_error(origin, f"fails on an image ({brief(error, 150)})") from error


def _no_match_error(origin: str, problem: str) -> InputError:
    return InputError(
        f"{origin} {problem}. Give `image_size`, and `input_range` or `mean` and `std`, in a card"
    )


def _matching_card(preprocess: Preprocess, channels: int, origin: str) -> Card:
    """Measures the normalisation and then the resizing, and checks that they explain the output."""

    def output_for(colour: Any) -> np.ndarray:
        return preprocess(np.full((*_SQUARE_SIZE, channels), colour, np.uint8))

    height, width, _ = output_for(0).shape
    keys = _normalisation_keys(lambda colour: output_for(colour)[height // 2, width // 2], channels)
    normalisation = parse_card(keys, origin)

    # With the normalisation undone, the outputs are in [0, 1] and show the resizing alone.
    images = [_test_image(size, channels) for size in (_WIDE_SIZE, _TALL_SIZE)]
    outputs = [from_model_values(preprocess(image), normalisation) for image in images]
    keeps_size = (height, width) == _SQUARE_SIZE
    if keeps_size:
        errors = [
            np.abs(output - image / 255).mean()
            for image, output in zip(images, outputs, strict=True)
        ]
    else:
        # Some preprocessors only scale the shorter side. An attack needs one shape for all
        # images, so the middle of each output is kept.
        centre_crop = Framing(resize_like="transformers")
        outputs = [centre_crop.centred(output, (height, width, channels)) for output in outputs]
        framing = _best_framing(images[0], outputs[0])
        errors = [
            _framing_error(framing, image, output)
            for image, output in zip(images, outputs, strict=True)
        ]
        keys |= {key: value for key, value in asdict(framing).items() if key != "padding"}
        keys["image_size"] = (height, width)

    is_matched = max(errors) <= _TOLERANCE
    if not is_matched:
        raise _no_match_error(origin, "does more than resize, crop and normalise")
    return parse_card(keys, origin)


def _normalisation_keys(pixel_for: Callable[[Any], np.ndarray], channels: int) -> dict[str, Any]:
    """Returns the card keys for the channel order, the range, the mean and the deviation.

    `pixel_for` returns the preprocessed value of a plain colour, one number a channel.
    """
    black = pixel_for(0)
    white = pixel_for(255)
    # In BGR, pure red changes the last channel most.
    is_bgr = channels == 3 and np.abs(pixel_for((255, 0, 0)) - black).argmax() == 2
    keys = {"channel_order": "bgr" if is_bgr else None}
    only_scales = not black.any() and np.ptp(white) == 0
    if only_scales:
        return keys | {"input_range": (0, _without_rounding_noise(white)[0])}
    # These solve (pixel - mean) / std for the pixels 0 and 1.
    mean = _without_rounding_noise(black / (black - white))
    std = _without_rounding_noise(1 / (white - black))
    return keys | {"input_range": (0, 1), "mean": mean, "std": std}


def _without_rounding_noise(values: np.ndarray) -> list[float]:
    """Rounds to six significant digits, which drops the noise in float32's last digits."""
    return [float(f"{value:.6g}") for value in values]


def _test_image(size: tuple[int, int], channels: int) -> np.ndarray:
    """Returns a fixed uint8 image of shape [height, width, channels].

    Its coarse shapes show where a crop lies, and its fine grain shows which filter was used.
    """
    height, width = size
    rng = np.random.default_rng(0)
    # The shapes stay far enough from 0 and 255 that adding the grain cannot overflow.
    coarse = Image.fromarray(rng.integers(40, 216, (12, 12, 3), np.uint8))
    shapes = np.asarray(coarse.resize((width, height), Image.Resampling.BILINEAR))
    grain = rng.integers(-30, 31, shapes.shape)
    return (shapes + grain)[..., :channels].astype(np.uint8)


def _framing_error(framing: Framing, image: np.ndarray, output: np.ndarray) -> float:
    """Returns the mean absolute difference between the framed image and the expected output."""
    height, width, channels = output.shape
    return float(np.abs(framing.fit(image, (height, width, channels)) - output).mean())


def _best_framing(image: np.ndarray, output: np.ndarray) -> Framing:
    """Returns the resizing and cropping that bring `image` closest to `output`.

    A coarse search finds how the image is resized, and roughly to which side before the crop. A
    fine search then tries the sides nearby with each library's filters.
    """
    output_side = len(output)
    error_of = partial(_framing_error, image=image, output=output)

    def resized_to(resize: str, side: int) -> Framing:
        return Framing(resize=resize, crop_fraction=output_side / side, resize_like="transformers")

    largest_side = int(output_side / _SMALLEST_CROP_FRACTION)
    step = 1 + output_side // 100  # The coarse search steps by about 1% of the side.
    coarse_framings = [resized_to("pad", output_side)]
    for resize in ("stretch", "crop"):
        for side in range(output_side, largest_side + 1, step):
            coarse_framings.append(resized_to(resize, side))
    coarse = min(coarse_framings, key=error_of)
    coarse_side = round(output_side / coarse.crop_fraction)

    filters = [
        *itertools.product(["transformers", "timm"], INTERPOLATIONS),
        *itertools.product(["keras"], KERAS_INTERPOLATIONS),
    ]
    fine_framings = []
    for side in range(max(output_side, coarse_side - step), coarse_side + step + 1):
        framing = resized_to(coarse.resize, side)
        for library, interpolation in filters:
            fine_framings.append(replace(framing, resize_like=library, interpolation=interpolation))
    return min(fine_framings, key=error_of)
