"""Other images that may meet a goal, from which an attack on labels or a control can start."""

from dataclasses import replace

import numpy as np

from prgf_tf.core.goal import Goal, Targeted, predict
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe

_CLASSES = 3  # so that one is neither the label nor a rejection
_MOST_ASKED = 200

Examples = tuple[tuple[np.ndarray, np.ndarray], ...]  # the target's logits, and the pixels


def examples_for(model_probe: ModelProbe, goal: Goal) -> Examples:
    dataset = model_probe.dataset
    if len(dataset.entries) + len(dataset.spare) < 2 or not len(model_probe.images):
        return ()
    if isinstance(goal, Targeted):
        return _of_class(model_probe, goal.target_class)
    return _of_some_classes(model_probe)


@cached_on_probe
def _of_some_classes(model_probe: ModelProbe) -> Examples:
    pairs = zip(model_probe.logits, model_probe.images, strict=True)
    by_class = {predict(pair[0], model_probe.target.is_multi_label): pair for pair in pairs}
    return tuple(by_class.values())[:_CLASSES]


@cached_on_probe
def _of_class(model_probe: ModelProbe, wanted: int) -> Examples:
    dataset = model_probe.dataset
    entries = sorted([*dataset.entries, *dataset.spare], key=lambda e: (e.label != wanted, e.name))
    likely = replace(dataset, entries=entries[:_MOST_ASKED])
    for sample in likely.samples(model_probe.shape, model_probe.target.framing):
        if sample.pixels is not None:
            (logits,) = model_probe.ask_logits(sample.pixels[None])
            if logits.argmax() == wanted:
                return ((logits, sample.pixels),)
    return ()
