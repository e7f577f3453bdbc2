"""Images of other classes, from which an attack on labels can start."""

from dataclasses import replace

import numpy as np

from prgf_tf.checks.examination import Examination, remembered

_CLASSES = 3  # so that one is neither the label nor a rejection
_MOST_ASKED = 200


@remembered
def examples_for(
    examination: Examination, target_class: int | None
) -> tuple[tuple[int, np.ndarray], ...]:
    """Each with the class that the target gives it."""
    dataset = examination.dataset
    entries = sorted([*dataset.entries, *dataset.others], key=lambda entry: entry.name)
    if len(entries) < 2 or not len(examination.images):
        return ()
    if target_class is None:
        by_class = dict(
            zip(examination.logits.argmax(axis=1).tolist(), examination.images, strict=True)
        )
        return tuple(by_class.items())[:_CLASSES]
    likely = sorted(entries, key=lambda entry: entry.label != target_class)[:_MOST_ASKED]
    for sample in replace(dataset, entries=likely).samples(
        examination.shape, examination.target.framing
    ):
        if (
            sample.pixels is not None
            and examination.ask(sample.pixels[None]).argmax() == target_class
        ):
            return ((target_class, sample.pixels),)
    return ()
