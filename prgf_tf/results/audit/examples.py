"""Chooses the examples that an audit's report shows, and makes their pictures."""

from collections.abc import Sequence

from prgf_tf.results.audit.records import BLACK_BOX, AuditedImage, AuditResults
from prgf_tf.results.blocks import Picture
from prgf_tf.results.names import class_name
from prgf_tf.results.page_parts import saved_picture

_FRAGILE = 6


def most_fragile(audit: AuditResults) -> list[AuditedImage]:
    def resistance(result: AuditedImage) -> tuple[float, ...]:
        queries = result.black_box.queries if result.black_box else 0
        smallest = result.distance if audit.has_distances else result.smallest_epsilon()
        return smallest or 0, result.smallest_epsilon(BLACK_BOX), queries

    return sorted((r for r in audit.results if r.closest), key=resistance)[:_FRAGILE]


def typical(audit: AuditResults) -> list[AuditedImage]:
    """Returns the middle one of the images that were fooled, if any was."""
    fooled = sorted((r for r in audit.results if r.closest), key=lambda r: r.distance or 0)
    return fooled[len(fooled) // 2 :][:1]


def pictures_of(audit: AuditResults, results: Sequence[AuditedImage]) -> list[Picture]:
    """Returns a picture for each of the results whose files the audit's folder has."""
    return [picture for result in results if (picture := _picture(audit, result))]


def _picture(audit: AuditResults, result: AuditedImage) -> Picture | None:
    if not (nearest := result.closest):
        return None
    threat, example = audit.threat, nearest
    if threat.is_everyday:
        kind, remark = "Changed", f"wrong at {threat.label_strength(nearest.distance)}"
    else:
        kind = "Adversarial"
        remark = f"fooled at ε = {threat.name_distance(nearest.distance)} by {nearest.attack}"
    if result.eight_bit:
        example = result.eight_bit[0]
        shown = "" if threat.is_everyday else f" shown at {threat.name_epsilon(example.epsilon)},"
        remark += f";{shown} as saved in {example.file}.png"
    elif not (audit.settings["quantize"] or threat.is_everyday):
        remark += f"; only {example.file}.npy holds this change, and no 8-bit file does"
        kind = "Changed, before rounding"
    before, after = (
        class_name(audit.summary, audit.results, label)
        for label in (result.label, example.prediction)
    )
    return saved_picture(
        audit.folder, result.image, example.file, remark, f"Original: {before}", f"{kind}: {after}"
    )
