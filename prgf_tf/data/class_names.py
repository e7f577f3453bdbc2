"""The class names of ImageNet and CIFAR-10, and the reading of a class however it is written."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path

WORDNET_ID = r"n\d{8}"
STARTS_AT_ONE = "labels start at 0, so add --first_label=1 if these start at 1"
CIFAR10 = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?")
_BOXES = re.compile(rf"({WORDNET_ID}( \d+){{4}} ?)+")  # as ImageNet's LOC_val_solution.csv has them


@cache
def _imagenet() -> list[list[str]]:
    """[WordNet id, name] of each ILSVRC-2012 class, in the order of the labels."""
    lines = Path(__file__).with_name("imagenet_classes.tsv").read_text("utf-8").splitlines()
    return [line.split("\t") for line in lines if not line.startswith("#")]


KNOWN_CLASSES: dict[str, Callable[[], Sequence[str]]] = {
    "cifar10": lambda: CIFAR10,
    "imagenet": lambda: [name for _, name in _imagenet()],
}


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


class LabelError(ValueError):
    """`row` is the place of the label at fault, where one is. No text means that it is missing."""

    def __init__(self, reason: str, row: int | None = None) -> None:
        super().__init__(reason)
        self.row = row


class Classes:
    """A model's classes. Without names, 10 may be CIFAR-10's and 1,000 may be ImageNet's.

    `first` is the number that the user's labels give the first class, where the user has said so.
    """

    def __init__(
        self,
        count: int,
        names: Sequence[str] | None = None,
        ids: Sequence[str] | None = None,
        first: int | None = None,
        is_count_assumed: bool = False,
        are_tags: bool = False,
    ) -> None:
        self.is_count_assumed, self.are_tags = is_count_assumed, are_tags
        self.count, self.first, self.is_named = count, first, names is not None
        if names is None:
            names = next((n for k in KNOWN_CLASSES.values() if len(n := k()) == count), ())
        self.names = tuple(names)
        exact = _places((index, name) for index, name in enumerate(names))
        synonyms = _places((i, part) for i, name in enumerate(names) for part in name.split(","))
        self._by_name = synonyms | exact
        self._as_spelled: dict[str, list[int]] = {}  # `A` and `a` may be two classes
        for index, name in enumerate(names):
            if len(exact.get(_plain(name), ())) > 1:
                self._as_spelled.setdefault(name, []).append(index)
        for index, wordnet_id in enumerate(ids or ()):
            self._by_name[wordnet_id] = [index]
        if not ids and names:
            self._add_imagenets_ids()

    def _add_imagenets_ids(self) -> None:
        for index, (wordnet_id, name) in enumerate(_imagenet()):
            places = self._by_name.get(_plain(name), [])
            if len(places) == 1 and self.is_named:
                self._by_name.setdefault(wordnet_id, places)
            elif self.count == len(_imagenet()):
                self._by_name.setdefault(wordnet_id, [index])

    def knows(self, text: str) -> bool:
        return bool(self.named(text))

    def parse(self, text: str) -> int:
        """The class that `text` names, or else numbers. Raises `LabelError`."""
        if len(matches := self.named(text)) > 1:
            raise LabelError(f"classes {matches} are all called {text!r}; use the number")
        return matches[0] if matches else self._numbered(text)

    def parse_all(
        self, texts: Sequence[str], preferred: str | None = None
    ) -> tuple[list[int], str]:
        """One reading for all, and its description. Classes may be named by numbers; where both
        readings then work, `preferred` ("names" or "numbers") decides.
        """
        numbers = "class numbers" + (f" from {self.first}" if self.first else "")
        named = [self.knows(text) for text in texts]
        if not all(_NUMBER.fullmatch(_plain(text)) for text in texts):
            return _each(self.parse, texts), "class names" + (
                "" if all(named) else f" and {numbers}"
            )
        if not all(named) or self.first is not None or preferred == "numbers":
            return _each(self._numbered, texts), numbers
        by_name = _each(self.parse, texts)
        try:
            by_number = _each(self._numbered, texts)
        except LabelError:
            by_number = by_name
        if by_name != by_number and preferred != "names":
            row = next(row for row in range(len(texts)) if by_name[row] != by_number[row])
            raise LabelError(
                f"{texts[row]} could be class {by_number[row]}, or the name of class "
                f"{by_name[row]}. Add --first_label=0 for numbers, or head the column `class_name`",
                row,
            )
        return by_name, "class names"

    def from_number(self, number: int) -> int:
        first = self.first or 0
        if not 0 <= number - first < self.count:
            hint = f"; {STARTS_AT_ONE}" if number == self.count and self.first is None else ""
            if self.is_count_assumed:
                hint = ", as far as its replies show; give their number as `num_classes` in a card"
            raise LabelError(
                f"label {number} is out of range: the model has classes {first} to "
                f"{first + self.count - 1}{hint}"
            )
        return number - first

    def named(self, text: str) -> list[int]:
        """The classes that go by this name."""
        if text in self._as_spelled:
            return self._as_spelled[text]
        text = _plain(text)
        if text in self._by_name:
            return self._by_name[text]
        if _BOXES.fullmatch(text) and len(ids := set(re.findall(WORDNET_ID, text))) == 1:
            return self._by_name.get(ids.pop(), [])
        prefix, _, name = text.partition(" ")  # as a class list has it
        places = self._by_name.get(name, [])
        fits = prefix.isdecimal() and any(int(prefix) - place in (0, 1) for place in places)
        if places and re.fullmatch(WORDNET_ID, prefix):
            return self._by_name.get(prefix, [])
        return places if fits else []

    def _numbered(self, text: str) -> int:
        if not (text := _plain(text)):
            raise LabelError("")
        if not _NUMBER.fullmatch(text):
            raise LabelError(
                f"{text!r} is not a class number or a known name; a card can give `class_names`"
            )
        if not (number := float(text.replace(",", "."))).is_integer():
            raise LabelError(f"label {text} is not a whole number")
        return self.from_number(int(number))


def _places(names: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for index, name in names:
        if (plain := _plain(name)) and index not in places.setdefault(plain, []):
            places[plain].append(index)
    return places


def _each(parse: Callable[[str], int], texts: Sequence[str]) -> list[int]:
    labels: list[int] = []
    try:
        for text in texts:
            labels.append(parse(text))
    except LabelError as error:
        raise LabelError(str(error), len(labels)) from None
    return labels
