"""Recognising a model by its answers. A name, an address or a module's text can stay the same."""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.finding import Finding, check
from prgf_tf.data.framing import Framing
from prgf_tf.engine.checks.model_probe import ModelProbe, evenly, remembered

_IMAGES = 6
_MIXTURES = 56  # more images, for a model that gives only decisions
_OTHER_DECISIONS = 0.05  # the share of them on which the same model may differ
_DRAWS = 12  # of a model that answers at random
_LAST_BITS = 5e-5  # of the largest score; processors and batch sizes differ by less
_BEYOND_CHANCE = 6.0  # squared differences of means, in units of their variance


@dataclass(frozen=True)
class OutputFingerprint:
    """A model's own scores for a few images, by draw, image and class."""

    images: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, model: Classifier, images: np.ndarray) -> "OutputFingerprint":
        draws = [_ask(model, images), _ask(model, images)]
        if _agree(draws[0], draws[1], model):
            return cls(images, np.array(draws[:1]))
        return cls(images, np.array(draws + [_ask(model, images) for _ in range(_DRAWS - 2)]))

    def confirms(self, model: Classifier) -> bool:
        draws = np.array([_ask(model, self.images) for _ in self.scores])
        return are_same_answers(self.scores, draws, model)


def _ask(model: Classifier, images: np.ndarray) -> np.ndarray:
    pairs = [images[start : start + 2] for start in range(0, len(images), 2)]
    return np.nan_to_num(
        np.concatenate([model.undefended_scores(pair) for pair in pairs]), False, 0, 0, 0
    )


@remembered
def witness(model_probe: ModelProbe, model: Classifier) -> OutputFingerprint:
    """Two made-up images besides the user's, on all of which the scores may be saturated."""
    dataset, shape = model_probe.dataset, model.shape_for(model_probe.shape)
    chosen = replace(dataset, entries=evenly(dataset.entries, _IMAGES))
    samples = chosen.samples(model_probe.shape, model_probe.target.framing)
    images = [Framing().fit(each.pixels, shape) for each in samples if each.pixels is not None]
    noise = np.random.default_rng(0).integers(256, size=shape) / 255
    found = OutputFingerprint.of(
        model, np.array([*images, noise, np.mean([*images, noise], axis=0)], "f")
    )
    if model.network.hashes_weights or not _are_decisions(found.scores):
        return found
    return OutputFingerprint.of(
        model, np.concatenate([found.images, _mixtures(np.array(images or [noise]))])
    )


def _mixtures(images: np.ndarray) -> np.ndarray:
    """Returns noisy blends of two images each. Two accurate models agree only on clear images."""
    rng = np.random.default_rng(0)
    pairs = images[rng.integers(len(images), size=(2, _MIXTURES))]
    strengths = np.geomspace(0.02, 0.5, _MIXTURES)[:, None, None, None]
    noise = strengths * rng.standard_normal(pairs.shape[1:], np.float32)
    return (np.rint(255 * (pairs.mean(axis=0) + noise).clip(0, 1)) / 255).astype(np.float32)


def _are_decisions(scores: np.ndarray) -> bool:
    return len(np.unique(scores)) <= 2


def _have_same_decisions(first: np.ndarray, second: np.ndarray) -> bool:
    """A mixture may lie so near a boundary that last bits decide it, so a few may differ."""
    if not _are_decisions(both := np.concatenate([first, second])):
        return False
    middle = (both.min() + both.max()) / 2
    differs = (first.mean(axis=0) > middle) != (second.mean(axis=0) > middle)
    return bool(differs.any(axis=1).mean() <= _OTHER_DECISIONS)


def are_same_answers(first: np.ndarray, second: np.ndarray, model: Classifier) -> bool:
    """Both are by draw, image and class."""
    if first.shape[1:] != second.shape[1:]:
        return False
    if _agree(first.mean(axis=0), second.mean(axis=0), model):
        return True
    if first.shape[1] > _MIXTURES and _have_same_decisions(first, second):
        return True
    if min(len(first), len(second)) == 1:
        return False
    first, second = (_comparable(scores, model) for scores in (first, second))
    variances = np.array(
        [each.var(axis=0, ddof=1).mean(axis=1) / len(each) for each in (first, second)]
    )
    differences = np.square(first.mean(axis=0) - second.mean(axis=0)).mean(axis=1)
    floor = (_LAST_BITS * np.abs(first).max()) ** 2 + 1e-300
    return bool(np.mean(differences / (variances.sum(axis=0) + floor)) < _BEYOND_CHANCE)


def _comparable(scores: np.ndarray, model: Classifier) -> np.ndarray:
    """Logits, since a confident model's probabilities hide what has changed."""
    if model.undefended.format.probabilities:
        return np.log(np.maximum(scores, 1e-30))
    return scores


def _agree(first: np.ndarray, second: np.ndarray, model: Classifier) -> bool:
    before, after = _comparable(first, model), _comparable(second, model)
    size = np.abs(before).max(axis=1, keepdims=True)
    size = np.maximum(size, np.median(size)) + model.undefended.format.probabilities
    differs = np.abs(before - after) > _LAST_BITS * size
    # Where scores are rounded, a last bit can tip a few of them over by one step.
    tipped = np.abs(first - second) <= 1.01 * _rounding_step(first, model)
    return bool(not differs.any() or (tipped[differs].all() and differs.mean() <= 0.1))


def _rounding_step(scores: np.ndarray, model: Classifier) -> np.ndarray | float:
    if step := model.undefended.format.step:
        return step if np.ptp(scores) > 2 * step else 0.0
    with np.errstate(over="ignore"):
        halves = scores.astype(np.float16)
    return np.spacing(np.abs(halves)) if (halves == scores).all() else 0.0


@check
def model_changed(before: OutputFingerprint, target: Classifier) -> Finding | None:
    if before.confirms(target):
        return None
    return Finding(
        "the target answers differently now than when the run began, so the results mix two "
        "models. Run again while its weights stay the same"
    )
