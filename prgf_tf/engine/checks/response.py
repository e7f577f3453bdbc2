"""Does the target answer the same to the same image, and differently to a changed one?"""

from dataclasses import dataclass

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.goal import Untargeted
from prgf_tf.core.objective import Objective
from prgf_tf.core.plan import EIGHT_BIT_PROBE, TargetTraits
from prgf_tf.engine.checks.model_probe import ModelProbe, remembered
from prgf_tf.engine.checks.scale import variation

_PROBES = 6
_TOO_MANY_REPEATS = 0.15
_LAST_BITS = 1e-5
_FINE_STEP = 5e-6  # of the scores; probes get through it
_MORE_THAN_ROUNDING = 0.01  # of what the scores vary by; half precision stays below it


@dataclass(frozen=True)
class Coarseness:
    eight_bit: bool
    rounded: bool
    responds: bool = True


@remembered
def _anchor_logits(model_probe: ModelProbe) -> np.ndarray:
    return model_probe.ask(model_probe.anchors)


@remembered
def is_noisy(model_probe: ModelProbe) -> bool:
    first = _anchor_logits(model_probe)
    # A lone image is asked more often: a draw from a few choices can come twice.
    again = [model_probe.ask(model_probe.anchors) for _ in range(4 - len(first))]
    return bool(np.abs(again - first).max() > _LAST_BITS * (1 + np.abs(first).max()))


@check
def random_answers(model_probe: ModelProbe) -> Finding | None:
    if not is_noisy(model_probe):
        return None
    return Finding(
        "the target answers differently to the same input, which drowns the probes. Likely "
        "causes: dropout or augmentation left in training mode, a randomised defence, or "
        "replicas with different versions"
    )


@check
def batch_dependence(model_probe: ModelProbe) -> Finding | None:
    image, (black, white, noise, _) = model_probe.anchors[0], model_probe.extremes
    crowd = [*model_probe.images[:5], black, white]
    batches = [image], [image, image], [image, white], [image, noise], [image, *crowd]
    replies = (model_probe.try_asking(np.array(batch), len(batch)) for batch in batches)
    logits = np.array([reply[0] for reply in replies if reply is not None])
    if len(logits) < 2:
        return None
    # The leading classes alone: rounding moves the logarithm of a tiny probability far.
    leading = np.argsort(logits[0])[-2:]
    seen = model_probe.model.to_logits(model_probe.all_scores)
    moved = variation(logits[:, leading])
    if moved <= max(_MORE_THAN_ROUNDING * variation(seen[:, leading]), 1e-4):
        return None
    return Finding(
        f"an image's scores depend on the rest of its batch (a logit moves by {moved:.2g}), so no "
        "two queries can be compared. Likely causes: batch normalisation left in training mode, "
        "or preprocessing or a softmax that runs over the whole batch"
    )


@check
def runs_alone(model: Classifier) -> Finding | None:
    if not model.runs_alone:
        return None
    return note(
        "an image's scores depend on the rest of its batch, as after dynamic quantisation, so "
        "each image is evaluated alone, and every success holds for it alone"
    )


@remembered
def coarseness(model_probe: ModelProbe, pixel_change: float, loss: str) -> Coarseness:
    rng, anchors, shape = np.random.default_rng(0), model_probe.anchors, model_probe.shape

    def probe(noise: np.ndarray) -> np.ndarray:
        """Logits by image and probe."""
        points = (anchors[:, None] + noise).reshape(-1, *shape)
        return model_probe.ask(points).reshape(len(anchors), len(noise), -1)

    def gaussian(scale: float) -> np.ndarray:
        return probe(scale * rng.standard_normal((_PROBES, *shape)))

    def vanishes(answers: np.ndarray) -> bool:
        """Whether many probes have the loss of the probe before."""
        goals = (
            Objective(Untargeted(), int(rows[0].argmax()), loss).usable_at(rows[0])
            for rows in answers
        )
        with np.errstate(invalid="ignore"):  # NaN scores are reported image by image, later
            losses = np.array(
                [objective.loss(rows) for objective, rows in zip(goals, answers, strict=True)]
            )
        return bool(np.mean(np.diff(losses) == 0) >= _TOO_MANY_REPEATS)

    eight_bit = model_probe.model.rounds_input
    rounded = vanishes(gaussian(EIGHT_BIT_PROBE if eight_bit else pixel_change))
    if not eight_bit:
        # Within one grey level, for a target that rounds and for one that truncates.
        within_level = probe(rng.uniform(0.05, 0.45, (2, *shape)) / 255)
        if (within_level[:, 0] == within_level[:, 1]).all():
            rounded = vanishes(gaussian(EIGHT_BIT_PROBE))
            eight_bit = not rounded
    if not rounded and (model_probe.model.format.step or 0) < _FINE_STEP:
        return Coarseness(eight_bit, rounded=False)
    responds = bool((gaussian(0.05) != _anchor_logits(model_probe)[:, None]).any())
    return Coarseness(eight_bit, rounded=responds, responds=responds)


@check
def no_response(found: Coarseness) -> Finding | None:
    if found.responds:
        return None
    return Finding(
        "the target's scores do not respond to probes. Likely causes: a constant or cached "
        "answer, a saturated softmax, or a wrong input range"
    )


@check
def rounded_scores(traits: TargetTraits) -> Finding | None:
    if not traits.rounded:
        return None
    return note(
        "the target's scores are rounded or saturated, so a small probe vanishes: "
        "probes grow for each image until the scores respond"
    )


@check
def eight_bit_input(traits: TargetTraits) -> Finding | None:
    if not traits.eight_bit:
        return None
    return note(
        "the target rounds its input to 8 bits, where a small probe vanishes: probes are "
        "at least one grey level, and only 8-bit images count (--quantize)"
    )
