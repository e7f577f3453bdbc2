"""Which results of two runs are of the same image. A name alone does not tell."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Protocol, TypeVar


class _OfImage(Protocol):
    @property
    def image(self) -> str: ...

    @property
    def label(self) -> object: ...

    @property
    def digest(self) -> str | None: ...


_Result = TypeVar("_Result", bound=_OfImage)


def paired(first: Sequence[_Result], second: Sequence[_Result]) -> list[tuple[_Result, _Result]]:
    """By content. Results from before that was recorded go by their names."""
    partners = {a.image: b for a, b in _namesakes(first, second) if not _differ(a, b)}
    renamed = defaultdict(list)
    for result in (b for b in reversed(second) if b.digest and b.image not in partners):
        renamed[result.digest].append(result)
    for result in (a for a in first if a.image not in partners and renamed[a.digest]):
        partners[result.image] = renamed[result.digest].pop()
    return [(a, partners[a.image]) for a in first if a.image in partners]


def why_unpaired(first: Sequence[_Result], second: Sequence[_Result]) -> str:
    """The end of a sentence."""
    if any(_differ(a, b) for a, b in _namesakes(first, second)):
        return ": those of the same name are other images"
    return ""


def doubts_about_pairing(first: Sequence[_Result], second: Sequence[_Result]) -> Iterator[str]:
    pairs = paired(first, second)
    found = {a.image for a, _ in pairs}
    if others := [a.image for a, _ in _namesakes(first, second) if a.image not in found]:
        yield f"{len(others)} names, such as {others[0]}, are of other images in the two runs"
    if relabelled := [a for a, b in pairs if a.label != b.label and None not in (a.label, b.label)]:
        doubt = "" if relabelled[0].digest and second[0].digest else ", and may be other images"
        yield (
            f"{len(relabelled)} images, such as {relabelled[0].image}, have another label in each "
            f"run{doubt}"
        )


def _namesakes(
    first: Sequence[_Result], second: Sequence[_Result]
) -> list[tuple[_Result, _Result]]:
    theirs = {result.image: result for result in second}
    return [(a, theirs[a.image]) for a in first if a.image in theirs]


def _differ(a: _OfImage, b: _OfImage) -> bool:
    return bool(a.digest and b.digest and a.digest != b.digest)


def both(first: Any, second: Any) -> str:
    """Two runs or audits, as the subject of a sentence."""
    return f"{first.folder} and {second.folder}" if first.folder and second.folder else "the two"
