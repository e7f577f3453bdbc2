"""Shows a report's reader what one threat does at each strength, which is its ε.

That is a plain sentence with the main figures, and a strip that has one of the user's images at
every strength, with the accuracy under it.
"""

from pathlib import Path

from prgf_tf.results.audit.records import (
    AuditResults,
    accuracy_name,
    has_usual_goal,
    is_black_box_only,
)
from prgf_tf.results.blocks import Block, Paragraph, Strip, StripCell, small_print
from prgf_tf.results.page_parts import data_url
from prgf_tf.results.saved_files import strength_name
from prgf_tf.results.statistics import describe_figure
from prgf_tf.results.summaries import CurvePoint


def threat_blocks(audit: AuditResults) -> list[Block]:
    """Returns the sentence, the strip of pictures, and the small print that explains them."""
    if not audit.summary["images"]:
        return ["No image has been tested, so there is no figure."]
    return [_plain_sentence(audit), _strip(audit), _strip_note(audit)]


def halving_point(audit: AuditResults, key: str) -> CurvePoint:
    """Returns the curve's first point whose `key` is at most half of the clean accuracy.

    If there is none, it returns the last point.
    """
    half = (audit.summary["clean_accuracy"] or 0) / 2
    for point in audit.summary["curve"]:
        if point[key] <= half:
            return point
    return audit.summary["curve"][-1]


def _plain_sentence(audit: AuditResults) -> str:
    """Returns a sentence on the accuracy: when clean, where it halves, and at the largest ε."""
    outcomes = _describe_outcomes(audit)
    if not has_usual_goal(audit.settings):
        return f"The share of images that do not fail is {', and '.join(outcomes)}."
    if audit.summary["label_source"] != "user":
        return f"The share of the model's answers that stay the same is {', and '.join(outcomes)}."
    clean_accuracy = describe_figure(audit.summary, "clean_accuracy", interval=False)
    *parts, last_part = f"{clean_accuracy} of the images right as they are", *outcomes
    return f"The model gets {', '.join(parts)}, and {last_part}."


def _describe_outcomes(audit: AuditResults) -> list[str]:
    """Returns one or two phrases of the form "40% against an attacker who may ...".

    The first is for the ε that halves the accuracy. The second is for the largest ε, unless that is
    the same one, or the accuracy is already 0.
    """
    is_plain = audit.has_plain_accuracy and has_usual_goal(audit.settings)
    key = "accuracy" if is_plain else "robust_accuracy"
    halving = halving_point(audit, key)
    largest = audit.summary["curve"][-1]
    points = [halving]
    if halving is not largest and halving[key] > 0:
        points.append(largest)

    phrases = []
    for point in points:
        change = audit.threat.describe(point["epsilon"], audit.settings["image_shape"])
        if not audit.threat.is_everyday:
            attacker = "an attacker" if point is halving else "one"
            cause = f"against {attacker} who may {change}"
        elif is_plain:
            cause = f"with {change}"
        else:
            cause = f"with anything up to {change}"
        phrases.append(f"{describe_figure(point, key, interval=False)} {cause}")
    return phrases


def _strip(audit: AuditResults) -> Strip:
    """Returns the picture and the accuracies for the unchanged image, and then for each ε."""
    clean_accuracy = describe_figure(audit.summary, "clean_accuracy", interval=False)
    cells = [StripCell(_picture_url(audit.folder, 0), "unchanged", [f"{clean_accuracy} accuracy"])]
    for point in audit.summary["curve"]:
        lines = []
        if audit.has_plain_accuracy:
            lines.append(f"{describe_figure(point, 'accuracy', interval=False)} accuracy")
        robust_accuracy = describe_figure(point, "robust_accuracy", interval=False)
        lines.append(f"{robust_accuracy} {accuracy_name(audit.settings)}")
        label = audit.threat.label_strength(point["epsilon"])
        cells.append(StripCell(_picture_url(audit.folder, point["epsilon"]), label, lines))
    return Strip(cells)


def _strip_note(audit: AuditResults) -> Paragraph:
    """Returns the small print on what the strip's figures and pictures are."""
    sentences = [f"The figures are of {audit.summary['images']:,} images."]
    if audit.threat.is_everyday:
        return small_print(*sentences, audit.threat.describe_grid())
    if _picture_url(audit.folder, 0):
        sentences.append(
            "The pictures show a random change of each size. The attacker chooses a harmful one."
        )
    if is_black_box_only(audit.settings):
        sentences.append(
            f"This attacker can only query the model, {audit.settings['max_queries']:,} times for "
            "an image. One who has its weights may fool far more images."
        )
    return small_print(*sentences)


def _picture_url(folder: Path | None, epsilon: float) -> str | None:
    """Returns the `data:` URL of the folder's picture at that ε, or None if it has none."""
    if folder is None:
        return None
    try:
        return data_url((folder / strength_name(epsilon)).read_bytes())
    except OSError:
        return None
