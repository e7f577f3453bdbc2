"""Other images that may meet a goal, from which an attack on labels or a control can start."""

from dataclasses import replace

import numpy as np

from prgf_tf.checks.examination import Examination, remembered
from prgf_tf.core.goal import Goal, predict
from prgf_tf.core.goals import Targeted

_CLASSES = 3  # so that one is neither the label nor a rejection
_MOST_ASKED = 200

Examples = tuple[tuple[np.ndarray, np.ndarray], ...]  # the target's logits, and the pixels


def examples_for(examination: Examination, goal: Goal) -> Examples:
    dataset = examination.dataset
    if len(dataset.entries) + len(dataset.others) < 2 or not len(examination.images):
        return ()
    if isinstance(goal, Targeted):
        return _of_class(examination, goal.target_class)
    return _of_some_classes(examination)


@remembered
def _of_some_classes(examination: Examination) -> Examples:
    pairs = zip(examination.logits, examination.images, strict=True)
    by_class = {predict(pair[0], examination.target.is_multi_label): pair for pair in pairs}
    return tuple(by_class.values())[:_CLASSES]


@remembered
def _of_class(examination: Examination, wanted: int) -> Examples:
    dataset = examination.dataset
    entries = sorted([*dataset.entries, *dataset.others], key=lambda e: (e.label != wanted, e.name))
    likely = replace(dataset, entries=entries[:_MOST_ASKED])
    for sample in likely.samples(examination.shape, examination.target.framing):
        if sample.pixels is not None:
            (logits,) = examination.ask(sample.pixels[None])
            if logits.argmax() == wanted:
                return ((logits, sample.pixels),)
    return ()
