"""Provides the public functions `compare` and `report`, which work on finished runs.

Both take audits, profiles or attacks, as objects or by their output folders. Neither runs a model
or imports TensorFlow.
"""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, InputWarning
from prgf_tf.core.files import refuse_foreign_file, write_atomically, writing_to
from prgf_tf.results.attack.report import render_report
from prgf_tf.results.attack.run import Run, read_run
from prgf_tf.results.audit.audit import Audit, holds_audit, read_audit
from prgf_tf.results.audit.profile import Profile, holds_profile, read_profile
from prgf_tf.results.audit.profile_report import render_profile
from prgf_tf.results.audit.report import render_audits
from prgf_tf.results.comparison.compare import Comparison, compare_finished
from prgf_tf.results.comparison.gate import parse_max_loss
from prgf_tf.results.saved_files import REPORT, is_report

Finished = Audit | Profile | Run | str | os.PathLike[str]  # a result, or its output folder

_READERS: dict[type, Any] = {Audit: read_audit, Profile: read_profile, Run: read_run}


def compare(
    first: Finished, second: Finished, *, max_loss: float | None = None, fail_if_worse: bool = False
) -> Comparison:
    """Compares two audits, profiles or attacks image by image, as `prgf compare` does.

    Anything that casts doubt on the differences is raised as a `UserWarning`.

    Args:
        first: The baseline A, such as the last release. It is an `Audit`, a `Profile`, a `Run`, or
            the output folder of one.
        second: The candidate B, of the same kind.
        max_loss: A share such as 0.02. The gate then blocks unless the 95% intervals show that no
            accuracy fell by more than that.
        fail_if_worse: Whether the gate blocks where B is significantly worse. Without `max_loss`
            it always does, so set this only to apply both gates.

    Returns:
        A dict with the keys of `prgf compare --json`, which prints as that command's tables. Each
        difference is B's figure less A's. `reasons_to_block` is empty where the gate is passed.

    Raises:
        InputError: A folder cannot be read, or the two cannot be compared.

    Example:
        >>> import numpy as np
        >>> import prgf_tf
        >>> def model(images):  # It tells dark images from bright ones.
        ...     brightness = np.mean(images, axis=(1, 2, 3))
        ...     return np.stack([0.5 - brightness, brightness - 0.5], axis=1)
        >>> levels = np.linspace(0.05, 0.95, 12)
        >>> images = levels[:, None, None, None] * np.ones((8, 8, 3))
        >>> labels = (levels > 0.5).astype(int)
        >>> options = {"threat": "brightness", "epsilons": [0.1], "checks": False}
        >>> old = prgf_tf.audit(model, images, labels, **options)
        >>> new = prgf_tf.audit(lambda images: model(images + 0.2), images, labels, **options)
        >>> clean_accuracy = prgf_tf.compare(old, new)["clean_accuracy"]
        >>> round(clean_accuracy["difference"], 2)
        -0.17
    """
    if max_loss is not None:
        max_loss = parse_max_loss(max_loss)
    else:
        fail_if_worse = True
    opened_first, opened_second = _open_all([first, second])
    comparison, doubts = compare_finished(opened_first, opened_second, max_loss, fail_if_worse)
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return comparison


def report(*finished: Finished, output: str | os.PathLike[str] | None = None) -> Path:
    """Writes one self-contained HTML page, as `prgf report` does.

    Args:
        *finished: Audits of one threat, or attacks, which get a curve each; or else one profile.
            Each is an `Audit`, a `Run`, a `Profile`, or the output folder of one.
        output: The file to write. By default it is `report.html`, in the output folder of a single
            result that has one, and otherwise in the working folder.

    Returns:
        The path of the page.

    Raises:
        InputError: A folder cannot be read, the results cannot share a page, or the page would
            replace a file that is not one of our reports.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> import prgf_tf
        >>> def model(images):  # It tells dark images from bright ones.
        ...     brightness = np.mean(images, axis=(1, 2, 3))
        ...     return np.stack([0.5 - brightness, brightness - 0.5], axis=1)
        >>> images = np.array([0.2, 0.8])[:, None, None, None] * np.ones((8, 8, 3))
        >>> audit = prgf_tf.audit(model, images, [0, 1], threat="brightness", checks=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page = prgf_tf.report(audit, output=f"{folder}/brightness.html")
        ...     "Robustness audit" in page.read_text(encoding="utf-8")
        True
    """
    if not finished:
        raise InputError("name at least one output folder: prgf report RUN...")
    opened = _open_all(finished)
    if output:
        page = Path(output)
    elif len(opened) == 1 and opened[0].folder:
        page = Path(opened[0].folder / REPORT)
    else:
        page = Path(REPORT)
    text = _render(opened, page)
    refuse_foreign_file(page, "--output", is_report)
    with writing_to(page):
        write_atomically(page, text)
    return page


def _render(opened: list[Any], page: Path) -> str:
    """Returns the HTML for results of one kind, which is going to be saved as `page`."""
    first = opened[0]
    if isinstance(first, Audit):
        return render_audits(opened)
    if isinstance(first, Run):
        return render_report(opened)
    if len(opened) > 1:
        raise InputError("a page shows one profile; `prgf compare` takes two")
    is_in_own_folder = first.folder is not None and page.resolve().parent == first.folder.resolve()
    return render_profile(first, has_links=is_in_own_folder)


def _open_all(given: Sequence[Finished]) -> list[Any]:
    """Returns the results, read from their folders where need be, if they can be shown together."""
    kind = _common_kind(given)
    opened = [
        _READERS[kind](Path(each)) if isinstance(each, str | os.PathLike) else each
        for each in given
    ]
    threats = {each.summary["settings"].get("norm") for each in opened}
    if {"spatial", "spatial_black"} <= threats:
        raise InputError(
            "spatial continues an image's edge, and spatial_black fills with black, as spatial did "
            "in earlier releases. They cannot be compared; run both with the same --threat"
        )
    if kind is Audit and len(threats) > 1:
        raise InputError("the audits are in different norms, so their epsilons cannot be compared")
    return opened


def _common_kind(given: Sequence[Finished]) -> type:
    """Returns the class that all of the results have or hold, and refuses a mixture."""
    name_by_kind = {}  # For each kind, this has the name of one result for the error's message.
    for each in given:
        kind = _kind_of(each)
        folder = getattr(each, "folder", each)
        name_by_kind[kind] = folder if folder else "one"
    # `Run` goes last, since any folder that holds nothing else is taken for one.
    kind, *other_kinds = sorted(name_by_kind, key=lambda each: each is Run)
    if other_kinds:
        content = "an audit" if kind is Audit else "a profile"
        raise InputError(
            f"{name_by_kind[kind]} holds {content} and {name_by_kind[other_kinds[0]]} does not; "
            "name profiles alone, audits alone, or attacks alone"
        )
    return kind


def _kind_of(given: Finished) -> type:
    """Returns `Audit`, `Profile` or `Run`, for a result or for the folder that holds one."""
    if isinstance(given, Audit | Profile | Run):
        return type(given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a {type(given).__name__} is no audit, run or output folder")
    if holds_audit(Path(given)):
        return Audit
    if holds_profile(Path(given)):
        return Profile
    return Run
