"""Which images a run takes where its goal is for some classes only."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from prgf_tf.checks.wiring import settle_range
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label, predict
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.order import fair_order, fair_sample
from prgf_tf.runs.inputs import Loaded


def selected(loaded: Loaded, takes: Callable[[Label], bool]) -> Dataset:
    """As many as were asked for, from all of the input. An image without a label goes by the
    target's answer."""
    dataset, count, seed = loaded.examination.dataset, loaded.count, loaded.seed
    pool = sorted([*dataset.entries, *dataset.left_out], key=_input_order)
    drawn: list[str] = []
    if pool[0].label is None:
        order = pool if seed is None else fair_order(pool, seed)
        drawn = [entry.name for entry in islice(_by_prediction(loaded, order, takes), count)]
        names = set(drawn)
        kept, size = [entry for entry in pool if entry.name in names], dataset.size
        size = len(kept) if len(kept) < (count or size) else size
    else:
        kept = [entry for entry in pool if entry.label is not None and takes(entry.label)]
        size = dataset.size - (len(pool) - len(kept))
    if not kept:
        raise InputError(
            f"{dataset.origin}: no image is left, since each is of the --target_class, or of none "
            "of the --source_classes"
        )
    named = frozenset(each for each in dataset.named_classes if takes(_as_label(each, loaded)))
    dataset = replace(dataset, entries=kept, size=size, has_unread_rest=False, named_classes=named)
    count = count or size
    if seed is None:
        return dataset.first(count)
    sample = fair_sample(dataset, count, seed)
    return replace(sample, drawn=drawn or sample.drawn)


def _as_label(number: int, loaded: Loaded) -> Label:
    return (number,) if loaded.examination.target.is_multi_label else number


def _input_order(entry: Entry) -> tuple[int, str]:
    return len(entry.name) * entry.name.isdecimal(), entry.name


def _by_prediction(
    loaded: Loaded, entries: Sequence[Entry], takes: Callable[[Label], bool]
) -> Iterator[Entry]:
    examination = loaded.examination
    settle_range(examination)
    for entry in entries:
        pixels = entry.sample(examination.shape, examination.target.framing).pixels
        if pixels is None or takes(
            predict(examination.ask(pixels[None])[0], examination.target.is_multi_label)
        ):  # it gets its error when its turn comes
            yield entry
