"""Builds the blocks that the reports of attacks, audits and profiles have in common.

They cover warnings, the command and versions, charts over queries, and pictures of examples.
"""

import base64
import io
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from prgf_tf.data.pixels import decode_png, to_pil
from prgf_tf.results.blocks import (
    Block,
    Command,
    Curve,
    Details,
    Facts,
    LegendEntry,
    Link,
    Paragraph,
    Picture,
    Section,
    small_print,
    strong,
)
from prgf_tf.results.saved_files import original_name
from prgf_tf.results.summaries import ProfileSummary, Summary

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
DASHED_SYMBOL = "╍╍"  # It stands for a dashed curve in a legend.
PROBLEMS_ANCHOR = "problems"  # It marks the heading of a page's warnings and errors.
INTERVALS_NOTE = (
    "In brackets: the 95% interval, which shows how much a figure could change with other images "
    "of the same kind."
)

# A page embeds its pictures, so these three trade their quality against its size.
_THUMBNAIL_SIDE = 224  # Larger images are scaled down to so many pixels a side.
_LARGEST_PNG_SIDE = 64  # Images up to this size are kept exactly, and larger ones become JPEGs.
_JPEG_QUALITY = 85

# A change is amplified until this percentile of its magnitudes reaches black or white. The maximum
# would let a few outliers leave the rest invisible.
_AMPLIFIED_PERCENTILE = 99.5

# These settings describe an attacker, so they do not apply to an everyday change such as blur.
_ATTACKER_SETTINGS = (
    "attacks",
    "white_box",
    "black_box",
    "twin",
    "surrogates",
    "prgf_plus_revision",
)


# Reliability and provenance


def describe_reliability(summary: Summary) -> str:
    """Returns one line that says whether the figures are reliable, and names any warnings."""
    if not summary["reliable"]:
        line = "The measurement is NOT RELIABLE"
    elif summary["checked"] is False:
        line = "The measurement was not checked"
    else:
        line = "The measurement passed its checks"
    check_names = ", ".join(dict.fromkeys(check["name"] for check in summary["checks"]))
    if check_names:
        line += f"; summary['warnings'] has more on {check_names}"
    return line


def see_problems(claim: str, link_text: str = "warnings") -> Paragraph:
    """Returns a paragraph that makes the claim in bold, and links to the page's warnings."""
    return Paragraph([strong(claim), " see the ", Link(link_text, f"#{PROBLEMS_ANCHOR}"), "."])


def warning_blocks(messages: Sequence[str]) -> list[Block]:
    """Returns a highlighted paragraph for each warning."""
    return [Paragraph([f"Warning: {message}."], "warning") for message in messages]


def provenance_blocks(summary: Summary | ProfileSummary, is_everyday: bool = False) -> list[Block]:
    """Returns the command, the versions, and the settings that apply to the kind of threat."""
    hidden = _ATTACKER_SETTINGS if is_everyday else ()
    settings = [(name, value) for name, value in summary["settings"].items() if name not in hidden]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    return [
        Command(summary["command"] or "Run through the Python API."),
        small_print(versions),
        Details("All settings", [Facts(settings)]),
    ]


# Charts


def numbered_curve(
    index: int, points: Sequence[tuple[float, float]], text: str
) -> tuple[Curve, LegendEntry]:
    """Returns one of a chart's curves and its entry in the legend.

    The index, from 0, chooses the colour. Once the colours run out, they repeat with dashes.
    """
    colour = COLOURS[index % len(COLOURS)]
    if index < len(COLOURS):
        return Curve(points, colour), LegendEntry(text, colour)
    return Curve(points, colour, dashes="6 4"), LegendEntry(text, colour, DASHED_SYMBOL)


def query_ticks(most_queries: int) -> list[str]:
    """Returns the labels of a logarithmic axis: powers of ten from 1 to at least `most_queries`."""
    decades = max(1, math.ceil(math.log10(most_queries)))
    return [f"{10**decade:,}" for decade in range(decades + 1)]


def query_point(queries: float, share: float, ticks: Sequence[str]) -> tuple[float, float]:
    """Returns the point of a `Curve` for a share at so many queries, on the `query_ticks`."""
    decades = len(ticks) - 1
    x = 100 * math.log10(queries) / decades
    y = 100 - 100 * share
    return round(x, 1), round(y, 1)


# Pictures


def gallery(pictures: Sequence[Picture]) -> Block:
    """Returns the pictures side by side, or a sentence that there are none."""
    return Section(pictures, "columns") if pictures else "There are no examples to show."


def saved_picture(
    folder: Path | None, image: str, output: str | None, remark: str, before: str, after: str
) -> Picture | None:
    """Returns the picture of an example from its saved files, or None if they cannot be read.

    Args:
        folder: The output folder, if the run had one.
        image: The name of the clean image in the input.
        output: The NAME of the example's files. NAME.npy is preferred to NAME.png, as it is exact.
        remark: The words beside the picture's title.
        before: The caption of the clean image.
        after: The caption of the adversarial image.
    """
    if folder is None:
        return None
    try:
        clean = decode_png((folder / original_name(image)).read_bytes())
        exact_file = folder / f"{output}.npy"
        if exact_file.exists():
            adversarial = np.load(exact_file)
        else:
            adversarial = decode_png((folder / f"{output}.png").read_bytes())
        change = adversarial - clean
    except (OSError, ValueError, EOFError):
        return None

    gain = _amplification(change)
    # Any filter that averages neighbouring pixels would turn a noisy change into plain grey.
    amplified = thumbnail(0.5 + gain * change, Image.Resampling.NEAREST)
    shown_gain = round(gain) if round(gain) > 0 else 0.5
    images = [
        (data_url(thumbnail(clean)), before),
        (data_url(amplified), f"Change, amplified ×{shown_gain}"),
        (data_url(thumbnail(adversarial)), after),
    ]
    return Picture(image, remark, images)


def _amplification(change: np.ndarray) -> float:
    """Returns the factor that spreads a change over the range from -0.5 to 0.5."""
    magnitudes = np.abs(change)
    scale = float(np.percentile(magnitudes, _AMPLIFIED_PERCENTILE))
    if scale == 0:  # The change is sparse.
        scale = float(magnitudes.max())
    if scale == 0:  # Nothing has changed.
        scale = 1.0
    return 0.5 / scale


def thumbnail(pixels: np.ndarray, resampling: Image.Resampling = Image.Resampling.BICUBIC) -> bytes:
    """Encodes an H×W×C image in [0, 1] for a page: as a PNG if it is small, or else as a JPEG."""
    image = to_pil(pixels)
    file_format = "png" if max(image.size) <= _LARGEST_PNG_SIDE else "jpeg"
    image.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE), resampling, reducing_gap=None)
    buffer = io.BytesIO()
    image.save(buffer, file_format, quality=_JPEG_QUALITY)
    return buffer.getvalue()


def data_url(encoded: bytes) -> str:
    """Returns the `data:` URL that embeds a `thumbnail` in a page."""
    file_format = "png" if encoded.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{file_format};base64,{base64.b64encode(encoded).decode()}"
