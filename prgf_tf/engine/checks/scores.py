"""Is a row of numbers really one score for each of several exclusive classes?"""

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import RunError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.engine.checks.model_probe import ModelProbe


@check
def top_k(model: Classifier) -> Finding | None:
    if (listed := model.format.listed) in (None, 1):
        return None
    assumed = f"; it is taken to have {model.num_classes} classes (`num_classes` in a card)"
    return note(
        f"the target lists only its best {listed} classes, which rules out a target class and "
        f"any use of its gradient{assumed * model.format.is_count_assumed}"
    )


def why_no_scores(model_probe: ModelProbe, probe: bool) -> str | None:
    if model_probe.model.format.listed == 1:
        return "the target answers with its best class alone, and no scores to compare"
    if not probe or len(values := np.unique(scores := model_probe.all_scores)) != 2:
        return None
    is_yes_or_no = (
        scores.shape[1] == 1 or model_probe.target.is_multi_label
    ) and values.tolist() == [0, 1]
    if is_yes_or_no or (scores.shape[1] > 1 and ((scores == values[1]).sum(axis=1) == 1).all()):
        return (
            "the target's replies are one-hot, so they hold no scores (unless a wrong input range "
            "saturates its softmax)"
        )
    return None


@check
def labels_only(reason: str | None) -> Finding | None:
    return note(f"{reason}: it is measured by its labels only") if reason else None


@check
def decisions_only(model_probe: ModelProbe) -> Finding | None:
    scores = model_probe.all_scores
    values = np.unique(scores)
    are_whole = len(values) > 1 and values[0] >= 0 and not (values % 1).any()
    if are_whole and scores.shape[1] != 2 and np.diff(np.sort(scores)).all():
        return Finding(
            "the target returns whole numbers that never repeat within a row, which look like "
            "classes. These attacks need a score for every class"
        )
    return None


@check
def sorted_scores(model_probe: ModelProbe) -> Finding | None:
    """A list of the best scores is always in order, and its neighbours meet without crossing."""
    gaps = np.diff(model_probe.all_scores)
    if model_probe.target.is_multi_label or not gaps.size or (gaps.min() < 0 < gaps.max()):
        return None
    scores = np.concatenate(
        [model_probe.all_scores, model_probe.ask_scores(_far_and_wide(model_probe))]
    )
    gaps = np.diff(scores[np.isfinite(scores).all(axis=1)])
    if gaps.min() < 0 < gaps.max():
        return None
    gaps, width = np.abs(gaps), scores.shape[1]
    nearness = gaps.min(axis=0) / np.maximum(gaps.max(axis=0), 1e-300)
    is_cut_off = scores.min() >= 0 and np.nanmax(scores.sum(axis=1)) <= 1.001
    is_cut_off = is_cut_off and np.nanmin(scores.sum(axis=1)) < 0.98
    if not gaps.max(axis=0).all() or np.median(nearness) > (
        0.2 if width > 2 or is_cut_off else 0.02
    ):
        return None
    return Finding(
        f"the target's {width} scores are always in order, so it seems to return a sorted "
        f"top-{width} list without its classes, in which the same place always wins. Return the "
        "classes beside them, or a score for every class in class order"
    )


def _far_and_wide(model_probe: ModelProbe) -> np.ndarray:
    """Blends, exaggerations and noisy copies, among which the best classes change places."""
    rng, pool = np.random.default_rng(0), np.concatenate([model_probe.images, model_probe.extremes])
    first, second = pool[rng.integers(len(pool), size=(2, 48))]
    blends = first + rng.uniform(-2, 2, (48, 1, 1, 1)) * (second - first)
    blends[::3] += rng.normal(0, 0.2, blends[::3].shape)
    return blends.clip(0, 1)


@check
def multi_label(model_probe: ModelProbe) -> Finding | None:
    scores, model = model_probe.all_scores, model_probe.model
    if scores.shape[1] < 2 or model.network.gives_logits or model.card.outputs == "logits":
        return None
    if model.is_multi_label or scores.min() < 0 or scores.max() > 1:
        return None
    sums = scores.sum(axis=1)
    slack = 0.05 + (scores > 0).sum(axis=1).max() * (model.format.step or 0) / 2
    if model.network.ends_in_sigmoids:
        if np.abs(sums - 1).max() <= slack:
            return None
    elif sums.max() <= 1 + slack or not _stays_in_unit_range(model_probe):
        return None
    return Finding(
        "the target's scores are independent sigmoids (they lie between 0 and 1, and add up to "
        f"{sums.min():.2g} to {sums.max():.2g}), as in a multi-label model. Only a change of the "
        "highest score counts here, though another label may flip far sooner. Set `multi_label = "
        'true` in a card; or, if the highest score is the decision, `outputs = "logits"`'
    )


def _stays_in_unit_range(model_probe: ModelProbe) -> bool:
    """Logits can lie between 0 and 1 by chance, but leave that range for an outsized input."""
    try:
        with np.errstate(all="ignore"):
            scores = model_probe.ask_scores(40 * model_probe.extremes[1:3] - 10)
    except RunError:
        return True
    return not (scores.min() < 0 or scores.max() > 1)
