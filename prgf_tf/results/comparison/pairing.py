"""Finds which results of two runs belong to the same image.

A name alone does not tell, since an image may have been renamed or replaced between the runs. So
results are matched by the hash of the clean image, their `digest`, wherever they record one.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar


class _ImageResult(Protocol):
    """Has what pairing needs of an attack's `Result` or an audit's `AuditedImage`."""

    @property
    def image(self) -> str: ...

    @property
    def label(self) -> object: ...

    @property
    def digest(self) -> str | None: ...


_ResultT = TypeVar("_ResultT", bound=_ImageResult)


def pair_results(
    first: Sequence[_ResultT], second: Sequence[_ResultT]
) -> list[tuple[_ResultT, _ResultT]]:
    """Returns a pair of results for each image that both runs have, in the order of the first.

    Results of the same name are paired unless their digests differ, so those of earlier releases,
    which have no digest, go by name alone. The rest are paired by digest.
    """
    partners = {a.image: b for a, b in _same_names(first, second) if not _are_other_images(a, b)}

    unpaired_by_digest: dict[str | None, list[_ResultT]] = defaultdict(list)
    for b in reversed(second):  # `pop` then takes the copies of one image in their own order.
        if b.digest and b.image not in partners:
            unpaired_by_digest[b.digest].append(b)
    for a in first:
        if a.image not in partners and unpaired_by_digest[a.digest]:
            partners[a.image] = unpaired_by_digest[a.digest].pop()

    return [(a, partners[a.image]) for a in first if a.image in partners]


def why_unpaired(first: Sequence[_ResultT], second: Sequence[_ResultT]) -> str:
    """Returns a clause for the error "no image in common", which is empty unless names mislead."""
    if any(_are_other_images(a, b) for a, b in _same_names(first, second)):
        return ": those of the same name are other images"
    return ""


def doubts_about_pairing(first: Sequence[_ResultT], second: Sequence[_ResultT]) -> list[str]:
    """Returns warnings on names that stand for other images, and on labels that have changed."""
    pairs = pair_results(first, second)
    doubts = []

    paired_names = {a.image for a, _ in pairs}
    replaced = [a.image for a, _ in _same_names(first, second) if a.image not in paired_names]
    if replaced:
        doubts.append(
            f"{len(replaced)} names, such as {replaced[0]}, are of other images in the two runs"
        )

    relabelled = [a for a, b in pairs if a.label != b.label and None not in (a.label, b.label)]
    if relabelled:
        have_digests = relabelled[0].digest and second[0].digest
        caveat = "" if have_digests else ", and may be other images"
        doubts.append(
            f"{len(relabelled)} images, such as {relabelled[0].image}, have another label in each "
            f"run{caveat}"
        )
    return doubts


def name_both(first: Any, second: Any) -> str:
    """Returns two attacks or audits as the subject of a sentence, by their folders if possible."""
    return f"{first.folder} and {second.folder}" if first.folder and second.folder else "the two"


def _same_names(
    first: Sequence[_ResultT], second: Sequence[_ResultT]
) -> list[tuple[_ResultT, _ResultT]]:
    """Returns the pairs of results that have the same name, whatever their images are."""
    second_by_name = {b.image: b for b in second}
    return [(a, second_by_name[a.image]) for a in first if a.image in second_by_name]


def _are_other_images(a: _ImageResult, b: _ImageResult) -> bool:
    """Returns whether both results have a digest, and the two differ."""
    return bool(a.digest and b.digest and a.digest != b.digest)
