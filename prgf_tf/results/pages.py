"""What the reports share: templates, class names and pictures."""

import base64
import io
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from prgf_tf.core.goal import Label
from prgf_tf.core.goals import built_in_goal
from prgf_tf.data.pixels import decode_png, to_pil
from prgf_tf.results.fits import describe_fit
from prgf_tf.results.saved_files import original_name
from prgf_tf.results.statistics import describe
from prgf_tf.results.summaries import Summary

_THUMBNAIL = 224


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("prgf_tf.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render_page(template: str, **values: Any) -> str:
    return (
        _templates()
        .get_template(template)
        .render(describe=describe, describe_fit=describe_fit, **values)
    )


def class_name(summary: Summary, results: Iterable[Any], label: Label | None) -> str | None:
    if label is None:
        return None
    if isinstance(label, tuple):
        return ", ".join(str(class_name(summary, (), tag)) for tag in label) or "no tag"
    if names := summary.get("class_names"):
        return f"{names[label]} ({label})"
    if summary["settings"]["labels"].startswith("class folders"):
        for example in (result for result in results if result.label == label):
            folders = example.image.split("/")[:-1]
            numbers = (each for each in folders if each.isdecimal() and int(each) - label in (0, 1))
            return f"{next(numbers, folders[0])} ({label})"
    return f"{'tag' if is_multi_label(summary['settings']) else 'class'} {label}"


def is_multi_label(settings: dict[str, Any]) -> bool:
    return bool(settings.get("traits", settings).get("multi_label"))


def describe_goal(summary: Summary, results: Sequence[Any]) -> str:
    """The end of "The attacker wins when"."""
    settings = summary["settings"]
    if name := settings.get("goal"):
        return f"the goal {name} is met"
    classes = settings.get("target_class"), settings.get("reject_class")
    goal = built_in_goal(*classes, is_multi_label(settings))
    return goal.describe(lambda label: str(class_name(summary, results, label)))


def describe_sources(summary: Summary, results: Sequence[Any]) -> str | None:
    """A sentence, where only some classes were taken."""
    sources = summary["settings"].get("source_classes") or ()
    names = ", ".join(str(class_name(summary, results, label)) for label in sources)
    return f"Only the images of {names} were taken." if names else None


def triptych(folder: Path | None, image: str, output: str | None) -> dict[str, Any] | None:
    """The original, the amplified change and the adversarial image, if the folder has them."""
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
    return {
        "gain": round(gain) or 0.5,
        "kind": "Adversarial",
        "images": [
            _data_address(clean),
            _data_address(0.5 + gain * change, Image.Resampling.NEAREST),  # a mean would be grey
            _data_address(adversarial),
        ],
    }


def _data_address(pixels: np.ndarray, how: Image.Resampling = Image.Resampling.BICUBIC) -> str:
    image, buffer = to_pil(pixels), io.BytesIO()
    kind = "png" if max(image.size) <= 64 else "jpeg"
    image.thumbnail((_THUMBNAIL, _THUMBNAIL), how, reducing_gap=None)
    image.save(buffer, kind, quality=85)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
