"""Chooses the images of a run whose goal concerns only some classes.

`--source_classes` keeps only those classes, and a targeted audit leaves out its target class. The
choice is made from the whole input, so that the run still gets as many images as were asked for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label, predict
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.sampling import stratified_order, stratified_sample
from prgf_tf.engine.checks.model_probe import ModelProbe


def select_images(
    model_probe: ModelProbe, is_wanted: Callable[[Label], bool], count: int | None, seed: int | None
) -> Dataset:
    """Returns a dataset of images whose labels are wanted.

    Args:
        model_probe: The target, and the dataset whose whole input is chosen from.
        is_wanted: The test of a label. Images without labels go by the target's prediction.
        count: The most images to take, or None for all.
        seed: The seed of a random sample with the classes in proportion. With None, the first
            images are taken.
    """
    dataset = model_probe.dataset
    pool = sorted([*dataset.entries, *dataset.left_out], key=_input_order)

    # `size` becomes the number of wanted images in the whole input, as far as that is known.
    drawn: list[str] = []
    if pool[0].label is None:
        # Each prediction costs an evaluation, so the search stops once it has enough.
        order = pool if seed is None else stratified_order(pool, seed)
        found = islice(_with_wanted_prediction(model_probe, order, is_wanted), count)
        drawn = [entry.name for entry in found]
        drawn_names = set(drawn)
        kept = [entry for entry in pool if entry.name in drawn_names]
        has_run_out = len(kept) < (count or dataset.size)
        size = len(kept) if has_run_out else dataset.size
    else:
        kept = [entry for entry in pool if entry.label is not None and is_wanted(entry.label)]
        size = dataset.size - (len(pool) - len(kept))
    if not kept:
        raise InputError(
            f"{dataset.origin}: no image is left, since each is of the --target_class, or of none "
            "of the --source_classes"
        )

    named_classes = frozenset(
        number for number in dataset.named_classes if is_wanted(_as_label(number, model_probe))
    )
    dataset = replace(
        dataset, entries=kept, size=size, has_unread_rest=False, named_classes=named_classes
    )
    count = count or size
    if seed is None:
        return dataset.first(count)
    sample = stratified_sample(dataset, count, seed)
    if drawn:
        # A smaller sample must be a beginning of this one, so the order of the search is kept.
        return replace(sample, drawn=drawn)
    return sample


def _with_wanted_prediction(
    model_probe: ModelProbe, entries: Sequence[Entry], is_wanted: Callable[[Label], bool]
) -> Iterator[Entry]:
    """Yields the entries for which the target predicts a wanted label, asking for one at a time."""
    target = model_probe.target
    for entry in entries:
        pixels = entry.sample(model_probe.shape, target.framing).pixels
        if pixels is None:
            yield entry  # an unreadable image is kept, so that the run reports its error
            continue
        logits = model_probe.ask_logits(pixels[None])[0]
        if is_wanted(predict(logits, target.is_multi_label)):
            yield entry


def _as_label(number: int, model_probe: ModelProbe) -> Label:
    """Returns the label of an image that has just this class or tag."""
    return (number,) if model_probe.target.is_multi_label else number


def _input_order(entry: Entry) -> tuple[int, str]:
    """Returns a key that sorts names as text, but names that are numbers by their value."""
    digits = len(entry.name) if entry.name.isdecimal() else 0
    return digits, entry.name
