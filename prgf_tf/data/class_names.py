"""The class names of ImageNet and CIFAR-10, and the reading of a class however it is written."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

CIFAR10 = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")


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


class Classes:
    """A model's classes. Without names, 10 may be CIFAR-10's and 1,000 may be ImageNet's."""

    def __init__(self, count: int, names: Sequence[str] | None = None) -> None:
        self.count = count
        self.is_named = names is not None
        if names is None:
            names = next((n for k in KNOWN_CLASSES.values() if len(n := k()) == count), ())
        self._by_name: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._by_name.setdefault(_plain(name), []).append(index)
        if count == len(_imagenet()):
            self._by_name |= {wordnet_id: [i] for i, (wordnet_id, _) in enumerate(_imagenet())}

    def parse(self, text: str) -> int:
        """The class that `text` names. Raises ValueError, with the reason, if there is none."""
        text = _plain(text)
        matches = self._by_name.get(text, [])
        if len(matches) > 1:
            raise ValueError(f"classes {matches} are all called {text!r}; use the number")
        if matches:
            return matches[0]
        if re.fullmatch(r"[+-]?\d+([.,]\d*)?(e[+-]?\d{1,2})?", text):
            number = float(text.replace(",", "."))
            if not number.is_integer():
                raise ValueError(f"label {text} is not a whole number")
            return self.check(int(number))
        raise ValueError(
            f"{text!r} is not a class number or a known name; a card can give `class_names`"
        )

    def check(self, label: int) -> int:
        if not 0 <= label < self.count:
            hint = "; labels start at 0" if label == self.count else ""
            raise ValueError(
                f"label {label} is out of range: the model has classes 0 to {self.count - 1}{hint}"
            )
        return label
