"""Finds the keys of a card that do what a preprocessor does, by trying it on made-up pictures.

Each family of models has a preprocessor of its own, whose settings mean what its code says.
"""

import itertools
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from PIL import Image

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.preprocessing import from_model_values, states_range
from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.framing import INTERPOLATIONS, KERAS_INTERPOLATIONS, Framing

Process = Callable[[np.ndarray], Any]  # from bytes to the model's values, both channels last
_SQUARE, _WIDE, _TALL = (301, 301), (331, 492), (413, 290)
_SMALLEST_FRACTION = 0.7
_SLACK = 1.5 / 255  # in the mean; filters of one name differ a little between libraries


def measure(process: Process, channels: int, origin: str, given: Card) -> Card:
    """Where no card does the same, that is an error, unless `given` states the input's values."""
    try:
        return _measure(process, channels, origin)
    except InputError:
        if states_range(given):
            return Card()
        raise


def _measure(process: Process, channels: int, origin: str) -> Card:
    def run(picture: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(process(picture), np.float64)
        except InputError:
            raise
        except Exception as error:  # another library's, on a picture that it did not expect
            raise _unmatched(origin, f"fails on an image ({brief(error, 150)})") from error

    def plain(colour: Any) -> np.ndarray:
        return run(np.full((*_SQUARE, channels), colour, np.uint8))

    height, width, _ = plain(0).shape
    keys = _values(lambda colour: plain(colour)[height // 2, width // 2], channels)
    card, shape = parse_card(keys, origin), (height, width, channels)
    pictures = [_picture(size, channels) for size in (_WIDE, _TALL)]
    wanted = [from_model_values(run(picture), card) for picture in pictures]
    if (height, width) == _SQUARE:
        gaps = [np.abs(w - p / 255).mean() for p, w in zip(pictures, wanted, strict=True)]
    else:
        # Some only scale the shorter side, and an attack needs one shape: that of the middle.
        wanted = [Framing(resize_like="transformers").centred(each, shape) for each in wanted]
        framing = _best_framing(pictures[0], wanted[0])
        gaps = [_gap(framing, *pair) for pair in zip(pictures, wanted, strict=True)]
        keys |= {key: value for key, value in asdict(framing).items() if key != "padding"}
        keys["image_size"] = height, width
    if not max(gaps) <= _SLACK:
        raise _unmatched(origin, "does more than resize, crop and normalise")
    return parse_card(keys, origin)


def _unmatched(origin: str, what: str) -> InputError:
    return InputError(
        f"{origin} {what}. Give `image_size`, and `input_range` or `mean` and `std`, in a card"
    )


def _values(answer: Callable[[Any], np.ndarray], channels: int) -> dict[str, Any]:
    black, white = answer(0), answer(255)
    is_reversed = channels == 3 and np.abs(answer((255, 0, 0)) - black).argmax() == 2
    keys = {"channel_order": "bgr" if is_reversed else None}
    if not (black.any() or np.ptp(white)):
        return keys | {"input_range": (0, _tidy(white)[0])}
    mean, std = _tidy(black / (black - white)), _tidy(1 / (white - black))
    return keys | {"input_range": (0, 1), "mean": mean, "std": std}


def _tidy(values: np.ndarray) -> list[float]:
    """Without float32's last digits."""
    return [float(f"{value:.6g}") for value in values]


def _picture(size: tuple[int, int], channels: int) -> np.ndarray:
    """Coarse shapes tell where a crop lies, and fine grain which filter was used."""
    rng = np.random.default_rng(0)
    coarse = Image.fromarray(rng.integers(40, 216, (12, 12, 3), np.uint8))
    shapes = np.asarray(coarse.resize(size[::-1], Image.Resampling.BILINEAR))
    return (shapes + rng.integers(-30, 31, shapes.shape))[..., :channels].astype(np.uint8)


def _gap(framing: Framing, picture: np.ndarray, wanted: np.ndarray) -> float:
    height, width, channels = wanted.shape
    return float(np.abs(framing.fit(picture, (height, width, channels)) - wanted).mean())


def _best_framing(picture: np.ndarray, wanted: np.ndarray) -> Framing:
    def best(framings: list[Framing]) -> Framing:
        return min(framings, key=lambda framing: _gap(framing, picture, wanted))

    def framed(resize: str, side: int) -> Framing:
        return Framing(resize=resize, crop_fraction=own / side, resize_like="transformers")

    own = len(wanted)
    sides = range(own, int(own / _SMALLEST_FRACTION) + 1, 1 + own // 100)
    rough = best([framed("pad", own), *(framed(r, s) for r in ("stretch", "crop") for s in sides)])
    side = round(own / rough.crop_fraction)
    near = range(max(own, side - sides.step), side + sides.step + 1)
    filters = [
        *itertools.product(["transformers", "timm"], INTERPOLATIONS),
        *itertools.product(["keras"], KERAS_INTERPOLATIONS),
    ]
    return best(
        [
            replace(framed(rough.resize, side), resize_like=library, interpolation=name)
            for side in near
            for library, name in filters
        ]
    )
