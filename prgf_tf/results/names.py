"""The names of classes and goals, as descriptions and reports give them."""

from collections.abc import Iterable, Sequence
from typing import Any

from prgf_tf.core.goal import Label, built_in_goal
from prgf_tf.results.summaries import Summary


def class_name(summary: Summary, results: Iterable[Any], label: Label | None) -> str | None:
    if label is None:
        return None
    if isinstance(label, tuple):
        return ", ".join(str(class_name(summary, (), tag)) for tag in label) or "no tag"
    if names := summary.get("class_names"):
        return f"class {label}" if names[label] == str(label) else f"{names[label]} ({label})"
    if summary["settings"]["labels"].startswith("class folders"):
        for example in (result for result in results if result.label == label):
            folders = example.image.split("/")[:-1]
            numbers = (each for each in folders if each.isdecimal() and int(each) - label in (0, 1))
            return f"{next(numbers, folders[0])} ({label})"
    return f"{'tag' if is_multi_label(summary['settings']) else 'class'} {label}"


def is_multi_label(settings: dict[str, Any]) -> bool:
    return bool(settings.get("traits", settings).get("multi_label"))


def describe_goal(summary: Summary, results: Sequence[Any]) -> str:
    """Returns the words that complete "The attacker wins when"."""
    settings = summary["settings"]
    if name := settings.get("goal"):
        return f"the goal {name} is met"
    classes = settings.get("target_class"), settings.get("reject_class")
    goal = built_in_goal(*classes, is_multi_label(settings))
    return goal.describe(lambda label: str(class_name(summary, results, label)))


def describe_sources(summary: Summary, results: Sequence[Any]) -> str | None:
    """Returns a sentence on the classes that were taken, if not all were."""
    sources = summary["settings"].get("source_classes") or ()
    names = ", ".join(str(class_name(summary, results, label)) for label in sources)
    return f"Only the images of {names} were taken." if names else None
