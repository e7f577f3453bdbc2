"""Turns a class as a user writes it, by number, name or WordNet id, into the model's class index.

The class names of ImageNet and CIFAR-10 are built in, for models that do not name their classes.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path

WORDNET_ID = r"n\d{8}"
FIRST_LABEL_HINT = "labels start at 0, so add --first_label=1 if these start at 1"
CIFAR10 = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

# A number as spreadsheets and NumPy write it, such as `3`, `3,0` or `3.0e+00`.
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?")
# WordNet ids that each have four coordinates, as in ImageNet's LOC_val_solution.csv.
_BOUNDING_BOXES = re.compile(rf"({WORDNET_ID}( \d+){{4}} ?)+")


@cache
def _imagenet_classes() -> list[list[str]]:
    """Returns [WordNet id, name] for each ILSVRC-2012 class, in the order of the labels."""
    lines = Path(__file__).with_name("imagenet_classes.tsv").read_text("utf-8").splitlines()
    return [line.split("\t") for line in lines if not line.startswith("#")]


# The values are functions, so that ImageNet's names are read only when they are needed.
KNOWN_CLASSES: dict[str, Callable[[], Sequence[str]]] = {
    "cifar10": lambda: CIFAR10,
    "imagenet": lambda: [name for _, name in _imagenet_classes()],
}


class LabelError(ValueError):
    """A label cannot be read. An empty message means that the label is missing.

    Attributes:
        row: The index of the label at fault, if one is. The caller knows its file and line.
    """

    def __init__(self, reason: str, row: int | None = None) -> None:
        super().__init__(reason)
        self.row = row


class Classes:
    """A model's classes, which can be looked up by number, name, synonym or WordNet id.

    Args:
        count: The number of classes.
        names: Their names, each of which may list synonyms with commas. Without any, a model of 10
            classes gets CIFAR-10's names, and one of 1,000 gets ImageNet's.
        ids: Their WordNet ids. Without any, ImageNet's are used where they fit.
        first: The number that the user's labels give the first class, if the user has said so.
        is_count_assumed: Whether `count` is only what the model's replies have shown so far.
        are_tags: Whether the model is multi-label, so that an image has any number of classes.

    Attributes:
        is_named: Whether the names were given, and not guessed from `count`.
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
        self.count = count
        self.first = first
        self.is_count_assumed = is_count_assumed
        self.are_tags = are_tags
        self.is_named = names is not None
        self.names = tuple(_known_names_for(count) if names is None else names)

        by_full_name = _index_by_name(enumerate(self.names))
        self._by_name = _index_by_name(_synonyms(self.names)) | by_full_name
        # Names that differ only in their spelling, such as `A` and `a`, may be two classes.
        self._by_exact_spelling: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            if len(by_full_name.get(_normalised(name), ())) > 1:
                self._by_exact_spelling.setdefault(name, []).append(index)

        if ids:
            for index, wordnet_id in enumerate(ids):
                self._by_name[wordnet_id] = [index]
        elif self.names:
            self._add_imagenet_ids()

    def _add_imagenet_ids(self) -> None:
        """Adds each of ImageNet's ids: to the class of its name, or else to that of its index."""
        imagenet = _imagenet_classes()
        for index, (wordnet_id, name) in enumerate(imagenet):
            matches = self._by_name.get(_normalised(name), [])
            if len(matches) == 1 and self.is_named:
                self._by_name.setdefault(wordnet_id, matches)
            elif self.count == len(imagenet):
                self._by_name.setdefault(wordnet_id, [index])

    def named(self, text: str) -> list[int]:
        """Returns the indices of the classes that have this name, synonym or WordNet id."""
        if text in self._by_exact_spelling:
            return self._by_exact_spelling[text]
        text = _normalised(text)
        if text in self._by_name:
            return self._by_name[text]
        if _BOUNDING_BOXES.fullmatch(text):
            ids = set(re.findall(WORDNET_ID, text))
            if len(ids) == 1:
                return self._by_name.get(ids.pop(), [])
        return self._named_after_prefix(text)

    def _named_after_prefix(self, text: str) -> list[int]:
        """Looks up a name as a class list has it, such as `3 cat` or `n01440764 tench`."""
        prefix, _, name = text.partition(" ")
        matches = self._by_name.get(name, [])
        if matches and re.fullmatch(WORDNET_ID, prefix):
            return self._by_name.get(prefix, [])
        # The number must be that of the class, counted from 0 or from 1.
        if prefix.isdecimal() and any(int(prefix) in (index, index + 1) for index in matches):
            return matches
        return []

    def knows(self, text: str) -> bool:
        """Returns whether any class has this name, synonym or WordNet id."""
        return bool(self.named(text))

    def parse(self, text: str) -> int:
        """Returns the class of which `text` is the name, or else the number.

        Raises:
            LabelError: No class fits, or several do.
        """
        matches = self.named(text)
        if len(matches) > 1:
            raise LabelError(f"classes {matches} are all called {text!r}; use the number")
        return matches[0] if matches else self._parse_number(text)

    def parse_all(
        self, texts: Sequence[str], preferred: str | None = None
    ) -> tuple[list[int], str]:
        """Returns the class of each text, and a phrase that says how the texts were read.

        Classes may have numbers as their names, so that a text such as `1` has two readings. One
        of them is then chosen for all texts. `preferred`, which is "names" or "numbers", decides
        where both work.

        Raises:
            LabelError: A text fits no class, or the two readings differ and none is preferred.
        """
        as_numbers = f"class numbers from {self.first}" if self.first else "class numbers"
        are_all_names = all(map(self.knows, texts))
        if not all(_NUMBER.fullmatch(_normalised(text)) for text in texts):
            reading = "class names" if are_all_names else f"class names and {as_numbers}"
            return _parse_each(self.parse, texts), reading
        if not are_all_names or self.first is not None or preferred == "numbers":
            return _parse_each(self._parse_number, texts), as_numbers

        by_name = _parse_each(self.parse, texts)
        if preferred != "names":
            self._refuse_other_reading_as_numbers(texts, by_name)
        return by_name, "class names"

    def _refuse_other_reading_as_numbers(self, texts: Sequence[str], by_name: list[int]) -> None:
        """Raises `LabelError` if the texts are valid class numbers too, but of other classes."""
        try:
            by_number = _parse_each(self._parse_number, texts)
        except LabelError:
            return
        for row, text in enumerate(texts):
            if by_name[row] != by_number[row]:
                raise LabelError(
                    f"{text} could be class {by_number[row]}, or the name of class {by_name[row]}. "
                    "Add --first_label=0 for numbers, or head the column `class_name`",
                    row,
                )

    def _parse_number(self, text: str) -> int:
        text = _normalised(text)
        if not text:
            raise LabelError("")  # the label is missing
        if not _NUMBER.fullmatch(text):
            raise LabelError(
                f"{text!r} is not a class number or a known name; a card can give `class_names`"
            )
        number = float(text.replace(",", "."))
        if not number.is_integer():
            raise LabelError(f"label {text} is not a whole number")
        return self.from_number(int(number))

    def from_number(self, number: int) -> int:
        """Returns the class index of a label that counts from `first`, or raises `LabelError`."""
        first = self.first or 0
        if 0 <= number - first < self.count:
            return number - first
        if self.is_count_assumed:
            hint = ", as far as its replies show; give their number as `num_classes` in a card"
        elif number == self.count and self.first is None:
            hint = f"; {FIRST_LABEL_HINT}"
        else:
            hint = ""
        raise LabelError(
            f"label {number} is out of range: the model has classes {first} to "
            f"{first + self.count - 1}{hint}"
        )


def _known_names_for(count: int) -> Sequence[str]:
    """Returns the names of the built-in data set that has so many classes, if there is one."""
    for load_names in KNOWN_CLASSES.values():
        names = load_names()
        if len(names) == count:
            return names
    return ()


def _normalised(name: str) -> str:
    """Returns a name in a form that ignores case, underscores, spacing and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _synonyms(names: Sequence[str]) -> Iterable[tuple[int, str]]:
    """Yields each part of a name such as `tench, Tinca tinca`, with the index of its class."""
    for index, name in enumerate(names):
        for synonym in name.split(","):
            yield index, synonym


def _index_by_name(names: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    """Returns the classes of each normalised name, from pairs of a class and a name."""
    index_by_name: dict[str, list[int]] = {}
    for index, name in names:
        key = _normalised(name)
        if not key:
            continue
        indices = index_by_name.setdefault(key, [])
        if index not in indices:
            indices.append(index)
    return index_by_name


def _parse_each(parse: Callable[[str], int], texts: Sequence[str]) -> list[int]:
    """Parses each text, and adds the row to the `LabelError` of the first that fails."""
    labels = []
    for row, text in enumerate(texts):
        try:
            labels.append(parse(text))
        except LabelError as error:
            raise LabelError(str(error), row) from None
    return labels
