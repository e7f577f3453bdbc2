"""Checks that the target gives the same scores to the same image, and others to a changed one.

An attack on the scores compares nearby queries. Randomness, an effect of the batch, and rounding
of the input or of the scores each spoil that comparison. The attacks adapt to rounding, so it only
gets a note.
"""

from dataclasses import dataclass

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.goal import Untargeted
from prgf_tf.core.objective import Objective
from prgf_tf.core.plan import EIGHT_BIT_PROBE, TargetTraits
from prgf_tf.engine.checks.input_scale import logit_variation
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe

# Repeated logits may differ by this much, relative to the largest, without counting as random.
_REPEAT_TOLERANCE = 1e-5
# The number of base images and the number of repeats add up to this. So a lone image is repeated
# more often, since a draw from only a few choices can come twice.
_IMAGES_PLUS_REPEATS = 4

# The largest batch in which an image is tried has this many of the user's images beside it.
_BATCH_NEIGHBOURS = 5
# The batch may move a logit by this share of what it varies between images. Half precision stays
# below that.
_MAX_RELATIVE_BATCH_EFFECT = 0.01
# However little the logits vary, the batch may move them by this much.
_MAX_ABSOLUTE_BATCH_EFFECT = 1e-4

# Each test of rounding sends this many random probes around each base image.
_PROBES = 6
# Probes count as lost in rounding if this share of them repeat the loss of the probe before.
_REPEATED_LOSS_SHARE = 0.15
# Changes between these shares of a grey level vanish both where a target rounds its input and
# where it truncates it.
_MIN_SUBLEVEL_CHANGE = 0.05
_MAX_SUBLEVEL_CHANGE = 0.45
# Scores that are rounded to a finer step than this still show a probe.
_HARMLESS_SCORE_STEP = 5e-6
# Any working model responds to a probe of this RMS change of a pixel.
_LONG_PROBE = 0.05


@cached_on_probe
def has_random_outputs(model_probe: ModelProbe) -> bool:
    """Returns whether the target's logits differ when the same images are sent again."""
    first = _base_logits(model_probe)
    repeats = _IMAGES_PLUS_REPEATS - len(first)
    again = np.array([model_probe.ask_logits(model_probe.base_images) for _ in range(repeats)])
    tolerance = _REPEAT_TOLERANCE * (1 + np.abs(first).max())
    return bool(np.abs(again - first).max() > tolerance)


@cached_on_probe
def _base_logits(model_probe: ModelProbe) -> np.ndarray:
    return model_probe.ask_logits(model_probe.base_images)


@check
def random_answers(model_probe: ModelProbe) -> Finding | None:
    """Flags a target that gives different scores to the same image."""
    if not has_random_outputs(model_probe):
        return None
    return Finding(
        "the target answers differently to the same input, which drowns the probes. Likely "
        "causes: dropout or augmentation left in training mode, a randomised defence, or "
        "replicas with different versions"
    )


@check
def batch_dependence(model_probe: ModelProbe) -> Finding | None:
    """Flags a target whose scores for an image depend on the other images in its batch."""
    logits = _logits_in_different_batches(model_probe)
    if len(logits) < 2:
        return None
    # Only the two best classes count, since rounding moves the logarithm of a tiny probability far.
    best_two = np.argsort(logits[0])[-2:]
    logits_of_all_images = model_probe.model.to_logits(model_probe.all_scores)
    batch_effect = logit_variation(logits[:, best_two])
    image_effect = logit_variation(logits_of_all_images[:, best_two])
    if batch_effect <= max(_MAX_RELATIVE_BATCH_EFFECT * image_effect, _MAX_ABSOLUTE_BATCH_EFFECT):
        return None
    return Finding(
        "an image's scores depend on the rest of its batch (a logit moves by "
        f"{batch_effect:.2g}), so no two queries can be compared. Likely causes: batch "
        "normalisation left in training mode, or preprocessing or a softmax that runs over the "
        "whole batch"
    )


def _logits_in_different_batches(model_probe: ModelProbe) -> np.ndarray:
    """Returns one image's logits as [batch, class], for those batches that the model accepts."""
    image = model_probe.base_images[0]
    black, white, noise, _ = model_probe.extreme_images
    batches = [
        [image],
        [image, image],
        [image, white],
        [image, noise],
        [image, *model_probe.images[:_BATCH_NEIGHBOURS], black, white],
    ]
    rows = []
    for batch in batches:
        logits = model_probe.try_logits(np.array(batch), batch_size=len(batch))
        if logits is not None:
            rows.append(logits[0])
    return np.array(rows)


@check
def runs_alone(model: Classifier) -> Finding | None:
    """Notes that the model is evaluated one image at a time, as was decided when it was loaded."""
    if not model.runs_alone:
        return None
    return note(
        "an image's scores depend on the rest of its batch, as after dynamic quantisation, so "
        "each image is evaluated alone, and every success holds for it alone"
    )


@dataclass(frozen=True)
class TargetRounding:
    """Says where a target loses small changes of its input.

    Attributes:
        rounds_input: It rounds its input to 8 bits.
        rounds_scores: It does respond, but its scores have too few digits for a small probe.
        responds: Its scores move for a long probe, if not for a short one.
    """

    rounds_input: bool
    rounds_scores: bool
    responds: bool


@cached_on_probe
def measure_rounding(model_probe: ModelProbe, probe_length: float, loss: str) -> TargetRounding:
    """Finds out whether the target rounds its input or its scores, by sending it random probes.

    Args:
        model_probe: The target and its images.
        probe_length: The RMS change of a pixel in the attack's probes.
        loss: The name of the attack's loss, in which a probe has to show.
    """
    rng = np.random.default_rng(0)

    def logits_of_probes(length: float) -> np.ndarray:
        changes = length * rng.standard_normal((_PROBES, *model_probe.shape))
        return _logits_around_base_images(model_probe, changes)

    rounds_input = model_probe.model.rounds_input
    first_length = EIGHT_BIT_PROBE if rounds_input else probe_length
    probes_vanish = _often_repeats_loss(logits_of_probes(first_length), loss)
    if not rounds_input and _ignores_changes_within_a_level(model_probe, rng):
        # If a whole grey level does show, then it is the input that is rounded.
        probes_vanish = _often_repeats_loss(logits_of_probes(EIGHT_BIT_PROBE), loss)
        rounds_input = not probes_vanish

    score_step = model_probe.model.format.step
    has_fine_scores = score_step is None or score_step < _HARMLESS_SCORE_STEP
    if has_fine_scores and not probes_vanish:
        return TargetRounding(rounds_input, rounds_scores=False, responds=True)
    far_logits = logits_of_probes(_LONG_PROBE)
    responds = bool((far_logits != _base_logits(model_probe)[:, None]).any())
    return TargetRounding(rounds_input, rounds_scores=responds, responds=responds)


def _logits_around_base_images(model_probe: ModelProbe, changes: np.ndarray) -> np.ndarray:
    """Returns the logits of each base image plus each change, as [image, change, class]."""
    images = model_probe.base_images
    points = (images[:, None] + changes).reshape(-1, *model_probe.shape)
    return model_probe.ask_logits(points).reshape(len(images), len(changes), -1)


def _ignores_changes_within_a_level(model_probe: ModelProbe, rng: np.random.Generator) -> bool:
    """Returns whether two different changes of less than a grey level give identical logits."""
    levels = rng.uniform(_MIN_SUBLEVEL_CHANGE, _MAX_SUBLEVEL_CHANGE, (2, *model_probe.shape))
    logits = _logits_around_base_images(model_probe, levels / 255)
    return bool((logits[:, 0] == logits[:, 1]).all())


def _often_repeats_loss(logits: np.ndarray, loss: str) -> bool:
    """Returns whether many probes of [image, probe, class] have the loss of the probe before."""
    losses = []
    with np.errstate(invalid="ignore"):  # NaN scores are reported later, image by image
        for probe_logits in logits:
            first = probe_logits[0]
            objective = Objective(Untargeted(), int(first.argmax()), loss).usable_at(first)
            losses.append(objective.loss(probe_logits))
    is_repeated = np.diff(np.array(losses)) == 0
    return bool(np.mean(is_repeated) >= _REPEATED_LOSS_SHARE)


@check
def no_response(rounding: TargetRounding) -> Finding | None:
    """Flags a target whose scores do not move even for a long probe."""
    if rounding.responds:
        return None
    return Finding(
        "the target's scores do not respond to probes. Likely causes: a constant or cached "
        "answer, a saturated softmax, or a wrong input range"
    )


@check
def rounded_scores(traits: TargetTraits) -> Finding | None:
    """Notes that the target's scores are rounded, and how the attacks adapt."""
    if not traits.rounded:
        return None
    return note(
        "the target's scores are rounded or saturated, so a small probe vanishes: "
        "probes grow for each image until the scores respond"
    )


@check
def eight_bit_input(traits: TargetTraits) -> Finding | None:
    """Notes that the target rounds its input to 8 bits, and how the attacks adapt."""
    if not traits.eight_bit:
        return None
    return note(
        "the target rounds its input to 8 bits, where a small probe vanishes: probes are "
        "at least one grey level, and only 8-bit images count (--quantize)"
    )
