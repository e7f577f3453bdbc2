"""The blocks that the reports of attacks, audits and profiles share."""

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
    Lines,
    Link,
    Paragraph,
    Picture,
    Section,
    quiet,
    strong,
)
from prgf_tf.results.saved_files import original_name
from prgf_tf.results.summaries import ProfileSummary, Summary

COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"
PROBLEMS = "problems"  # the anchor of the warnings
INTERVALS = (
    "In brackets: the 95% interval, which shows how much a figure could change with other images "
    "of the same kind."
)
_THUMBNAIL, _LARGEST_PNG = 224, 64  # pixels a side
# These settings say nothing of an everyday change.
_OF_SEARCHES = "attacks", "white_box", "black_box", "twin", "surrogates", "prgf_plus_revision"


def framed(title: str, lines: Lines, summary: Summary) -> Lines:
    """Returns the lines under a title, and above a line on whether they are reliable."""
    names = ", ".join(dict.fromkeys(check["name"] for check in summary["checks"]))
    verdict = "The measurement passed its checks"
    if not summary["reliable"]:
        verdict = "The measurement is NOT RELIABLE"
    elif summary["checked"] is False:
        verdict = "The measurement was not checked"
    return [
        title,
        *lines,
        f"{verdict}; summary['warnings'] has more on {names}" if names else verdict,
    ]


def see_problems(claim: str, problems: str = "warnings") -> Paragraph:
    return Paragraph([strong(claim), " see the ", Link(problems, f"#{PROBLEMS}"), "."])


def warning_blocks(messages: Sequence[str]) -> list[Block]:
    return [Paragraph([f"Warning: {message}."], "warning") for message in messages]


def provenance_blocks(summary: Summary | ProfileSummary, is_everyday: bool = False) -> list[Block]:
    """Returns the command, the versions, and the settings that bear on the kind of threat."""
    settings = summary["settings"].items()
    shown = [pair for pair in settings if not (is_everyday and pair[0] in _OF_SEARCHES)]
    return [
        Command(summary["command"] or "Run through the Python API."),
        quiet(", ".join(f"{name} {version}" for name, version in summary["versions"].items())),
        Details("All settings", [Facts(shown)]),
    ]


def numbered_curve(
    number: int, points: Sequence[tuple[float, float]], text: str
) -> tuple[Curve, LegendEntry]:
    """Returns one of several curves and its legend. Dashes begin where the colours run out."""
    colour = COLOURS[number % len(COLOURS)]
    if number < len(COLOURS):
        return Curve(points, colour), LegendEntry(text, colour)
    return Curve(points, colour, "6 4"), LegendEntry(text, colour, "╍╍")


def query_ticks(most_queries: int) -> list[str]:
    """Returns the powers of ten from 1 up to the first that is at least so many."""
    decades = max(1, math.ceil(math.log10(most_queries)))
    return [f"{10**decade:,}" for decade in range(decades + 1)]


def query_point(queries: float, share: float, ticks: Sequence[str]) -> tuple[float, float]:
    """Returns the place of a share in a chart over the `query_ticks`."""
    return round(100 * math.log10(queries) / (len(ticks) - 1), 1), round(100 - 100 * share, 1)


def gallery(pictures: Sequence[Picture]) -> Block:
    return Section(pictures, "columns") if pictures else "There are no examples to show."


def saved_picture(
    folder: Path | None, image: str, output: str | None, remark: str, before: str, after: str
) -> Picture | None:
    """Returns an example's picture with these captions, if the folder has its files."""
    if folder is None:
        return None
    try:
        clean = decode_png((folder / original_name(image)).read_bytes())
        exact, png = (folder / f"{output}{suffix}" for suffix in (".npy", ".png"))
        adversarial = np.load(exact) if exact.exists() else decode_png(png.read_bytes())
        change = adversarial - clean
    except (OSError, ValueError, EOFError):
        return None
    sizes = np.abs(change)
    gain = 0.5 / (float(np.percentile(sizes, 99.5)) or float(sizes.max()) or 1)
    amplified = thumbnail(0.5 + gain * change, Image.Resampling.NEAREST)  # a mean would be grey
    images = [
        (data_address(thumbnail(clean)), before),
        (data_address(amplified), f"Change, amplified ×{round(gain) or 0.5}"),
        (data_address(thumbnail(adversarial)), after),
    ]
    return Picture(image, remark, images)


def thumbnail(pixels: np.ndarray, how: Image.Resampling = Image.Resampling.BICUBIC) -> bytes:
    """Returns a file for a page: a PNG of a small image, or else a JPEG of limited size."""
    image, buffer = to_pil(pixels), io.BytesIO()
    kind = "png" if max(image.size) <= _LARGEST_PNG else "jpeg"
    image.thumbnail((_THUMBNAIL, _THUMBNAIL), how, reducing_gap=None)
    image.save(buffer, kind, quality=85)
    return buffer.getvalue()


def data_address(file: bytes) -> str:
    """Returns the `data:` address of a `thumbnail`."""
    kind = "png" if file.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(file).decode()}"
