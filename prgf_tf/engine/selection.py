"""Which images a run takes where its goal is for some classes only."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label, predict
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.sampling import stratified_order, stratified_sample
from prgf_tf.engine.checks.model_probe import ModelProbe


def selected(
    model_probe: ModelProbe, takes: Callable[[Label], bool], count: int | None, seed: int | None
) -> Dataset:
    """Returns up to `count` images of the whole input, with the labels that it `takes`.

    They are the first, or with a `seed` a fair sample. An image without a label goes by the
    target's answer.
    """
    dataset = model_probe.dataset
    pool = sorted([*dataset.entries, *dataset.left_out], key=_input_order)
    drawn: list[str] = []
    if pool[0].label is None:
        order = pool if seed is None else stratified_order(pool, seed)
        drawn = [entry.name for entry in islice(_by_prediction(model_probe, order, takes), count)]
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
    named = frozenset(each for each in dataset.named_classes if takes(_as_label(each, model_probe)))
    dataset = replace(dataset, entries=kept, size=size, has_unread_rest=False, named_classes=named)
    count = count or size
    if seed is None:
        return dataset.first(count)
    sample = stratified_sample(dataset, count, seed)
    return replace(sample, drawn=drawn or sample.drawn)


def _as_label(number: int, model_probe: ModelProbe) -> Label:
    return (number,) if model_probe.target.is_multi_label else number


def _input_order(entry: Entry) -> tuple[int, str]:
    """Returns a key that sorts names as text, but numbers by their value."""
    return (len(entry.name) if entry.name.isdecimal() else 0), entry.name


def _by_prediction(
    model_probe: ModelProbe, entries: Sequence[Entry], takes: Callable[[Label], bool]
) -> Iterator[Entry]:
    for entry in entries:
        pixels = entry.sample(model_probe.shape, model_probe.target.framing).pixels
        if pixels is None or takes(
            predict(model_probe.ask_logits(pixels[None])[0], model_probe.target.is_multi_label)
        ):  # it gets its error when its turn comes
            yield entry
