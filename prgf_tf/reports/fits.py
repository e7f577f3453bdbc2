"""A summary's `fit`, in words."""

from typing import Any


def describe_fit(fit: dict[str, Any] | None) -> list[str]:
    """A sentence for each backbone, and one for the price."""
    if not fit:
        return []
    price = (
        f"Fitting took {fit['evaluations']:,} evaluations of the target, which count in the total "
        "and not for any image."
    )
    return [*map(_describe_backbone, fit["backbones"]), price]


def _describe_backbone(backbone: dict[str, Any]) -> str:
    if backbone["head"] == "own":
        return f"{backbone['name']} has the target's classes, and serves as it is."
    start = ", starting from its own classes" if backbone["head"] == "matched" else ""
    return (
        f"{backbone['name']} got a head fitted to the target's scores for {backbone['rows']} "
        f"images and crops{start}. It explains {max(backbone['explained'], 0):.0%} of their "
        "variance."
    )
