"""Recognises a model by its outputs on a few fixed images.

A name, a server's address or a module's text can stay the same while the model behind it changes.
An `OutputFingerprint` shows whether a resumed run, a Ray worker or the end of a run still has the
same model. The comparison allows for rounding, and for models whose outputs are random.
"""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.finding import Finding, check
from prgf_tf.data.framing import Framing
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe, evenly_spaced

# A fingerprint holds this many of the user's images.
_USER_IMAGES = 6
# Its images are evaluated this many at a time, which suits a model that needs small batches too.
_BATCH_SIZE = 2
# A model with random outputs is evaluated this often, for the mean and variance of its scores.
_DRAWS = 12

# Decisions tell less than scores, so a model that gives no more also gets this many blends.
_BLENDS = 56
# The standard deviation of the noise on the blends rises from the first value to the second.
_WEAKEST_BLEND_NOISE = 0.02
_STRONGEST_BLEND_NOISE = 0.5
# The same model may decide otherwise on this share of the images, as some lie on a boundary.
_MAX_CHANGED_DECISIONS = 0.05

# Other processors and batch sizes change a score by less than this share of the largest score.
_RELATIVE_TOLERANCE = 5e-5
# Of rounded scores, this share may land on the neighbouring value through a change of a last bit.
_MAX_SHARE_ROUNDED_OTHERWISE = 0.1
# This is one rounding step, with room for the floating-point error of the difference.
_ONE_STEP = 1.01
# Random outputs are of one model if their means' squared difference is below so many variances.
_MAX_SQUARED_Z_SCORE = 6.0
# These floors keep a logarithm and a quotient finite.
_SMALLEST_PROBABILITY = 1e-30
_SMALLEST_VARIANCE = 1e-300


@dataclass(frozen=True)
class OutputFingerprint:
    """Holds a few images, and the scores that a model gave them without its defence.

    Attributes:
        images: The images, as [image, height, width, channel].
        scores: The scores, as [draw, image, class]. A deterministic model has a single draw.
    """

    images: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, model: Classifier, images: np.ndarray) -> "OutputFingerprint":
        """Evaluates the model twice, and more often if the two draws disagree."""
        first = _finite_scores(model, images)
        second = _finite_scores(model, images)
        if _agree_up_to_rounding(first, second, model):
            return cls(images, np.array([first]))
        draws = [first, second]
        while len(draws) < _DRAWS:
            draws.append(_finite_scores(model, images))
        return cls(images, np.array(draws))

    def confirms(self, model: Classifier) -> bool:
        """Evaluates `model` on the images, and returns whether it is the fingerprint's model."""
        draws = np.array([_finite_scores(model, self.images) for _ in self.scores])
        return are_same_outputs(self.scores, draws, model)


@check
def model_changed(before: OutputFingerprint, target: Classifier) -> Finding | None:
    """Flags a target that no longer matches the fingerprint from the start of the run."""
    if before.confirms(target):
        return None
    return Finding(
        "the target answers differently now than when the run began, so the results mix two "
        "models. Run again while its weights stay the same"
    )


@cached_on_probe
def take_output_fingerprint(model_probe: ModelProbe, model: Classifier) -> OutputFingerprint:
    """Returns the fingerprint of `model`, which is the probe's target or a surrogate for it."""
    dataset = model_probe.dataset
    shape = model.shape_for(model_probe.shape)
    chosen = replace(dataset, entries=evenly_spaced(dataset.entries, _USER_IMAGES))
    user_images = []
    for sample in chosen.samples(model_probe.shape, model_probe.target.framing):
        if sample.pixels is not None:
            user_images.append(Framing().fit(sample.pixels, shape))

    # The scores may be saturated on all of the user's images, so two made-up ones are added.
    noise = np.random.default_rng(0).integers(256, size=shape) / 255
    average = np.mean([*user_images, noise], axis=0)
    images = np.array([*user_images, noise, average], np.float32)
    fingerprint = OutputFingerprint.of(model, images)
    if model.network.hashes_weights or not _are_decisions(fingerprint.scores):
        return fingerprint

    # Two accurate models make the same decisions on clear images, so unclear ones are added.
    sources = user_images if user_images else [noise]
    blends = _noisy_blends(np.array(sources))
    return OutputFingerprint.of(model, np.concatenate([images, blends]))


def _finite_scores(model: Classifier, images: np.ndarray) -> np.ndarray:
    """Returns the undefended model's scores, with 0 in place of any that is not finite."""
    batches = []
    for start in range(0, len(images), _BATCH_SIZE):
        batches.append(model.undefended_scores(images[start : start + _BATCH_SIZE]))
    return np.nan_to_num(np.concatenate(batches), copy=False, nan=0, posinf=0, neginf=0)


def _noisy_blends(images: np.ndarray) -> np.ndarray:
    """Returns averages of random pairs of the images, with rising noise, rounded to 8 bits."""
    rng = np.random.default_rng(0)
    pairs = images[rng.integers(len(images), size=(2, _BLENDS))]
    strengths = np.geomspace(_WEAKEST_BLEND_NOISE, _STRONGEST_BLEND_NOISE, _BLENDS)
    noise = strengths[:, None, None, None] * rng.standard_normal(pairs.shape[1:], np.float32)
    blends = (pairs.mean(axis=0) + noise).clip(0, 1)
    return (np.rint(255 * blends) / 255).astype(np.float32)


def are_same_outputs(first: np.ndarray, second: np.ndarray, model: Classifier) -> bool:
    """Returns whether two sets of scores, each [draw, image, class], can be of the same model.

    `model` is not evaluated. It tells whether the scores are probabilities or are rounded.
    """
    if first.shape[1:] != second.shape[1:]:
        return False
    if _agree_up_to_rounding(first.mean(axis=0), second.mean(axis=0), model):
        return True
    has_blends = first.shape[1] > _BLENDS
    if has_blends and _have_same_decisions(first, second):
        return True
    if min(len(first), len(second)) == 1:  # chance cannot excuse a deterministic model
        return False
    return _agree_up_to_chance(_on_logit_scale(first, model), _on_logit_scale(second, model))


def _agree_up_to_rounding(first: np.ndarray, second: np.ndarray, model: Classifier) -> bool:
    """Returns whether two tables of scores, each [image, class], differ only by rounding."""
    before = _on_logit_scale(first, model)
    after = _on_logit_scale(second, model)
    largest = np.abs(before).max(axis=1, keepdims=True)
    scale = np.maximum(largest, np.median(largest))
    if model.undefended.format.probabilities:
        # A probability's relative error is an absolute error in its logarithm, even near 0.
        scale = scale + 1
    differs = np.abs(before - after) > _RELATIVE_TOLERANCE * scale
    if not differs.any():
        return True

    # Where scores are rounded, a last bit can tip a few of them over by one step.
    is_within_step = np.abs(first - second) <= _ONE_STEP * _rounding_step(first, model)
    return bool(is_within_step[differs].all() and differs.mean() <= _MAX_SHARE_ROUNDED_OTHERWISE)


def _rounding_step(scores: np.ndarray, model: Classifier) -> np.ndarray | float:
    """Returns the step to which the scores are rounded, or 0 if no step is to be excused.

    Scores in half precision have a step each.
    """
    step = model.undefended.format.step
    if step:
        # Among scores that take only a few values, one step is a real difference.
        return step if np.ptp(scores) > 2 * step else 0.0
    with np.errstate(over="ignore"):
        in_half_precision = scores.astype(np.float16)
    if (in_half_precision == scores).all():
        return np.spacing(np.abs(in_half_precision))
    return 0.0


def _have_same_decisions(first: np.ndarray, second: np.ndarray) -> bool:
    """Returns whether both sets of scores are bare decisions, and nearly all of them the same.

    A blend may lie so near a boundary that last bits decide it, so a few may differ.
    """
    both = np.concatenate([first, second])
    if not _are_decisions(both):
        return False
    threshold = (both.min() + both.max()) / 2
    differs = (first.mean(axis=0) > threshold) != (second.mean(axis=0) > threshold)
    return bool(differs.any(axis=1).mean() <= _MAX_CHANGED_DECISIONS)


def _agree_up_to_chance(first: np.ndarray, second: np.ndarray) -> bool:
    """Returns whether the means of two sets of random logits differ no more than by chance."""
    variances = _variance_of_mean(first) + _variance_of_mean(second)
    squared_differences = np.square(first.mean(axis=0) - second.mean(axis=0)).mean(axis=1)
    rounding_variance = (_RELATIVE_TOLERANCE * np.abs(first).max()) ** 2 + _SMALLEST_VARIANCE
    squared_z_scores = squared_differences / (variances + rounding_variance)
    return bool(np.mean(squared_z_scores) < _MAX_SQUARED_Z_SCORE)


def _variance_of_mean(draws: np.ndarray) -> np.ndarray:
    """Returns, for each image, the variance of the mean over draws, averaged over the classes."""
    return draws.var(axis=0, ddof=1).mean(axis=1) / len(draws)


def _are_decisions(scores: np.ndarray) -> bool:
    """Returns whether the scores take at most two values, as one-hot outputs do."""
    return len(np.unique(scores)) <= 2


def _on_logit_scale(scores: np.ndarray, model: Classifier) -> np.ndarray:
    """Takes the logarithm of probabilities, since a confident model's hide what has changed."""
    if model.undefended.format.probabilities:
        return np.log(np.maximum(scores, _SMALLEST_PROBABILITY))
    return scores
