"""Chooses the adversarial examples that an audit's report shows, and makes their pictures."""

from collections.abc import Sequence

from prgf_tf.results.audit.records import (
    BLACK_BOX,
    AuditedImage,
    AuditResults,
)
from prgf_tf.results.blocks import Picture
from prgf_tf.results.page_parts import saved_picture
from prgf_tf.results.wording import class_name

_MOST_FRAGILE = 6  # A report shows so many images. Each adds three thumbnails to the page.


def most_fragile(audit: AuditResults) -> list[AuditedImage]:
    """Returns the few images that the smallest changes fooled, the most fragile first.

    Ties go to the image that a black-box attacker fooled at a smaller ε, or with fewer queries.
    """

    def difficulty(result: AuditedImage) -> tuple[float, ...]:
        smallest = result.distance if audit.has_distances else result.smallest_epsilon()
        queries = result.black_box.queries if result.black_box else 0
        return smallest or 0, result.smallest_epsilon(BLACK_BOX), queries

    return sorted(_fooled(audit), key=difficulty)[:_MOST_FRAGILE]


def typical(audit: AuditResults) -> list[AuditedImage]:
    """Returns a list of the one fooled image with the median distance, or an empty list."""
    fooled = sorted(_fooled(audit), key=lambda result: result.distance or 0)
    if not fooled:
        return []
    return [fooled[len(fooled) // 2]]


def _fooled(audit: AuditResults) -> list[AuditedImage]:
    return [result for result in audit.results if result.closest]


def pictures_of(audit: AuditResults, results: Sequence[AuditedImage]) -> list[Picture]:
    """Returns a picture for each of the results whose files are in the audit's folder."""
    pictures = [_picture(audit, result) for result in results]
    return [picture for picture in pictures if picture]


def _picture(audit: AuditResults, result: AuditedImage) -> Picture | None:
    """Returns the picture of the image's smallest 8-bit example, or else of its closest one."""
    closest = result.closest
    if not closest:
        return None
    threat = audit.threat
    if threat.is_everyday:
        caption = "Changed"
        remark = f"wrong at {threat.label_strength(closest.distance)}"
    else:
        caption = "Adversarial"
        remark = f"fooled at ε = {threat.name_distance(closest.distance)} by {closest.attack}"

    shown = result.eight_bit[0] if result.eight_bit else closest
    if result.eight_bit:
        size = "" if threat.is_everyday else f" shown at {threat.name_epsilon(shown.epsilon)},"
        remark += f";{size} as saved in {shown.file}.png"
    elif not (audit.settings["quantize"] or threat.is_everyday):
        caption = "Changed, before rounding"
        remark += f"; only {shown.file}.npy holds this change, and no 8-bit file does"

    true_class = class_name(audit.summary, audit.results, result.label)
    predicted_class = class_name(audit.summary, audit.results, shown.prediction)
    return saved_picture(
        audit.folder,
        result.image,
        shown.file,
        remark,
        before=f"Original: {true_class}",
        after=f"{caption}: {predicted_class}",
    )
