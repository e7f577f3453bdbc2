"""What a report shows of one threat: a plain sentence, and an image at each strength."""

import contextlib
from pathlib import Path
from typing import Any

from prgf_tf.results.audit.description import is_usual_goal
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import figure_name, rests_on_queries
from prgf_tf.results.blocks import Block, Figure, Strip, quiet
from prgf_tf.results.page_parts import data_address
from prgf_tf.results.saved_files import strength_name
from prgf_tf.results.statistics import describe


def threat_blocks(audit: AuditResults) -> list[Block]:
    """Returns the sentence, the row of pictures, and what the pictures are."""
    if not audit.summary["images"]:
        return ["No image has been tested, so there is no figure."]
    return [plain_sentence(audit), _strip(audit), quiet(*_about_strip(audit))]


def main_key(audit: AuditResults) -> str:
    """Returns the key in the curve of the figure that a plain sentence gives."""
    is_plain = audit.has_accuracy and is_usual_goal(audit.settings)
    return "accuracy" if is_plain else "robust_accuracy"


def halving_rung(audit: AuditResults, key: str) -> dict[str, Any]:
    """Returns the first rung that halves the clean accuracy, or else the last."""
    half, curve = (audit.summary["clean_accuracy"] or 0) / 2, audit.summary["curve"]
    return next((rung for rung in curve if rung[key] <= half), curve[-1])


def plain_sentence(audit: AuditResults) -> str:
    """Returns the accuracy on clean images, where it halves, and at the largest strength."""
    key, shape, strongest = (
        main_key(audit),
        audit.settings["image_shape"],
        audit.summary["curve"][-1],
    )
    rungs = [halving_rung(audit, key)]
    if rungs[0] is not strongest and rungs[0][key] > 0:
        rungs.append(strongest)
    outcomes: list[str] = []
    for rung in rungs:
        change = audit.threat.describe(rung["epsilon"], shape)
        if not audit.threat.is_everyday:
            attacker = "one" if outcomes else "an attacker"
            cause = f"against {attacker} who may {change}"
        else:
            cause = f"with {change}" if key == "accuracy" else f"with anything up to {change}"
        outcomes.append(f"{describe(rung, key, False)} {cause}")
    if not is_usual_goal(audit.settings):
        return f"The share of images that do not fail is {', and '.join(outcomes)}."
    if audit.summary["label_source"] != "user":
        return f"The share of the model's answers that stay the same is {', and '.join(outcomes)}."
    clean = describe(audit.summary, "clean_accuracy", False)
    parts = [f"{clean} of the images right as they are", *outcomes]
    return f"The model gets {', '.join(parts[:-1])}, and {parts[-1]}."


def _strip(audit: AuditResults) -> Strip:
    clean = f"{describe(audit.summary, 'clean_accuracy', False)} accuracy"
    figures = [Figure(_picture(audit.folder, 0), "unchanged", [clean])]
    for rung in audit.summary["curve"]:
        lines = [f"{describe(rung, 'robust_accuracy', False)} {figure_name(audit.settings)}"]
        if audit.has_accuracy:
            lines.insert(0, f"{describe(rung, 'accuracy', False)} accuracy")
        label = audit.threat.label_strength(rung["epsilon"])
        figures.append(Figure(_picture(audit.folder, rung["epsilon"]), label, lines))
    return Strip(figures)


def _about_strip(audit: AuditResults) -> list[str | None]:
    sentences: list[str | None] = [f"The figures are of {audit.summary['images']:,} images."]
    if audit.threat.is_everyday:
        return [*sentences, audit.threat.describe_grid()]
    if _picture(audit.folder, 0):
        sentences.append(
            "The pictures show a random change of each size. The attacker chooses a harmful one."
        )
    if rests_on_queries(audit.settings):
        sentences.append(
            f"This attacker can only query the model, {audit.settings['max_queries']:,} times for "
            "an image. One who has its weights may fool far more images."
        )
    return sentences


def _picture(folder: Path | None, epsilon: float) -> str | None:
    """Returns the `data:` address of the folder's picture at that ε, if it has one."""
    if folder is not None:
        with contextlib.suppress(OSError):
            return data_address((folder / strength_name(epsilon)).read_bytes())
    return None
