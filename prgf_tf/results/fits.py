"""A summary's `fit`, in words."""

from typing import Any

_MOST = 0.8  # of the variance


def describe_fit(fit: dict[str, Any] | None) -> list[str]:
    """A sentence for each backbone, and one for the price."""
    if not fit:
        return []
    price = (
        f"Fitting took {fit['evaluations']:,} evaluations of the target, which count in the total "
        "and not for any image."
    )
    backbones = fit["backbones"]
    kept = [each for each in backbones if each.get("kept", True)]
    return [*_describe_search(backbones), *map(_describe_backbone, kept), price]


def _describe_search(backbones: list[dict[str, Any]]) -> list[str]:
    searched = [each for each in backbones if each.get("relative_error")]
    ranked = (
        f"{each['name']} {each['relative_error']:.2f}{' (kept)' * each['kept']}"
        for each in sorted(searched, key=lambda each: each["relative_error"])
    )
    sentence = (
        f"The backbones' errors in predicting the target, against the least: {', '.join(ranked)}."
    )
    return [sentence] * bool(searched)


def _describe_backbone(backbone: dict[str, Any]) -> str:
    if backbone["head"] == "own":
        return f"{backbone['name']} has the target's classes, and serves as it is."
    start = ", starting from its own classes" if backbone["head"] == "matched" else ""
    may_be_bettered = backbone.get("chosen_by") == "auto" and backbone["explained"] < _MOST
    advice = " With --surrogates=search, another may explain more." * may_be_bettered
    return (
        f"{backbone['name']} got a head fitted to the target's scores for {backbone['rows']} "
        f"images and crops{start}. It explains {max(backbone['explained'], 0):.0%} of their "
        f"variance.{advice}"
    )
