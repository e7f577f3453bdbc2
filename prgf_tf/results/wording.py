"""Puts the classes, the goal and the fitted surrogates of a summary into words.

The descriptions and reports of both attacks and audits use these phrases. Where a function takes
`results`, they may be those of either: it reads only each one's `image` and `label`.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from prgf_tf.core.goal import Label, built_in_goal
from prgf_tf.results.summaries import SavedSettings, Summary

# Where the automatic backbone explains less of the target's variance, a search is suggested.
_GOOD_FIT = 0.8


def class_name(summary: Summary, results: Iterable[Any], label: Label | None) -> str | None:
    """Returns a readable name for a label, such as `cat (3)` or `class 3`, or None for no label.

    The name comes from the model's class names, or else from the folder that holds an image of the
    class. A multi-label model's label is a tuple of tags, whose names are listed.
    """
    if label is None:
        return None
    if isinstance(label, tuple):
        if not label:
            return "no tag"
        return ", ".join(str(class_name(summary, (), tag)) for tag in label)

    names = summary.get("class_names")
    if names:
        return f"class {label}" if names[label] == str(label) else f"{names[label]} ({label})"
    if summary["settings"]["labels"].startswith("class folders"):
        for result in results:
            if result.label == label:
                return f"{_class_folder(result.image, label)} ({label})"
    kind = "tag" if is_multi_label(summary["settings"]) else "class"
    return f"{kind} {label}"


def _class_folder(image: str, label: int) -> str:
    """Returns the folder in an image's path that stands for its class.

    That is the folder named by the class's number, counted from 0 or 1, or else the outermost one.
    """
    folders = image.split("/")[:-1]
    for folder in folders:
        if folder.isdecimal() and int(folder) in (label, label + 1):
            return folder
    return folders[0]


def is_multi_label(settings: SavedSettings) -> bool:
    """Returns whether the model gives an image several tags rather than one class."""
    # An attack records this among the target's `traits`, and an audit among the settings proper.
    traits = settings.get("traits", settings)
    return bool(traits.get("multi_label"))


def describe_goal(summary: Summary, results: Sequence[Any]) -> str:
    """Returns the words that complete a sentence which begins with "The attacker wins when"."""
    settings = summary["settings"]
    if settings.get("goal"):
        return f"the goal {settings['goal']} is met"
    goal = built_in_goal(
        settings.get("target_class"), settings.get("reject_class"), is_multi_label(settings)
    )
    return goal.describe(lambda label: str(class_name(summary, results, label)))


def describe_source_classes(summary: Summary, results: Sequence[Any]) -> str | None:
    """Returns a sentence that names the `--source_classes`, or None if all classes were taken."""
    labels = summary["settings"].get("source_classes")
    if not labels:
        return None
    names = ", ".join(str(class_name(summary, results, label)) for label in labels)
    return f"Only the images of {names} were taken."


def describe_fit(fit: dict[str, Any] | None) -> list[str]:
    """Returns sentences on the surrogates that were fitted to the target, and on what that cost.

    `fit` is the summary's key of that name, which is None where nothing was fitted.
    """
    if not fit:
        return []
    backbones = fit["backbones"]
    sentences = []
    searched = [backbone for backbone in backbones if backbone.get("relative_error")]
    if searched:
        sentences.append(_describe_search(searched))
    for backbone in backbones:
        if backbone.get("kept", True):
            sentences.append(_describe_backbone(backbone))
    sentences.append(
        f"Fitting took {fit['evaluations']:,} evaluations of the target, which count in the total "
        "and not for any image."
    )
    return sentences


def _describe_search(backbones: list[dict[str, Any]]) -> str:
    """Returns a sentence that ranks the backbones which a search compared, the best first."""
    ranking = []
    for backbone in sorted(backbones, key=lambda each: each["relative_error"]):
        remark = " (kept)" if backbone["kept"] else ""
        ranking.append(f"{backbone['name']} {backbone['relative_error']:.2f}{remark}")
    return (
        f"The backbones' errors in predicting the target, against the least: {', '.join(ranking)}."
    )


def _describe_backbone(backbone: dict[str, Any]) -> str:
    """Returns sentences on a backbone's head, and on how well it predicts the target."""
    if backbone["head"] == "own":
        return f"{backbone['name']} has the target's classes, and is used as it is."
    start = ", starting from its own classes" if backbone["head"] == "matched" else ""
    text = (
        f"{backbone['name']} got a head fitted to the target's scores for {backbone['rows']} "
        f"images and crops{start}. It explains {max(backbone['explained'], 0):.0%} of their "
        "variance."
    )
    if backbone.get("chosen_by") == "auto" and backbone["explained"] < _GOOD_FIT:
        text += " With --surrogates=search, another may explain more."
    return text
