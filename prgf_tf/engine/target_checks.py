"""Looks for the usual causes of a false "robust" before the attack spends its queries."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.data.pixels import to_bytes
from prgf_tf.data.sample import Sample
from prgf_tf.losses import Goal
from prgf_tf.results.result import Finding
from prgf_tf.settings import Plan, TargetTraits

IMAGES_CHECKED = 24
_PROBES = 6
_TOO_MANY_REPEATS = 0.15
_MEAN, _STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
_OTHER_INPUTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "the input range is wrong (input_range = [0, 255])": lambda x: x * 255,
    "the input range is wrong (input_range = [-1, 1])": lambda x: 2 * x - 1,
    "the input range is 255 times too large (input_range = [0, 1])": lambda x: x / 255,
    'the channel order is wrong (channel_order = "bgr")': lambda x: x[..., ::-1],
    "the model expects ImageNet's `mean` and `std`": lambda x: (x - _MEAN) / _STD,
}


def declared_traits(target: Classifier) -> TargetTraits:
    """What the model's form and card say, without probing it."""
    model = target.inner or target
    return TargetTraits(
        eight_bit=model.takes_bytes,
        randomised=target.card.defence == "random",
        defence=target.card.defence,
    )


def check_target(
    target: Classifier, samples: Sequence[Sample], plan: Plan
) -> tuple[TargetTraits, list[Finding]]:
    """Probes `target` on a few images. The answer depends on neither the seed nor the method."""
    traits = plan.traits
    readable = [sample for sample in samples if sample.pixels is not None]
    if not readable:
        return traits, []
    target.network.reseed([0])
    images = np.stack([sample.pixels for sample in readable if sample.pixels is not None])
    logits = _evaluate(target, images)
    findings = []
    if readable[0].label is not None:
        labels = np.array([sample.label for sample in readable])
        findings += _check_accuracy(target, images, labels, logits)
    elif len(readable) == IMAGES_CHECKED and np.ptp(logits.argmax(axis=1)) == 0:
        message = "the target puts all images checked in one class; is the input range right?"
        findings.append(Finding(message))
    finite = np.isfinite(logits).all(axis=1)
    if finite.any() and not traits.defence:
        images, logits = images[finite], logits[finite]
        by_confidence = np.argsort(np.ptp(np.sort(logits)[:, -2:], axis=1), kind="stable")
        extremes = np.unique(by_confidence[[0, len(images) // 2, -1]])
        traits, more = _check_response(target, images[extremes], logits, plan)
        findings += more
    if traits.eight_bit:
        findings.append(
            Finding(
                "the target rounds its input to 8 bits, where a small probe vanishes: probes are "
                "at least one grey level, and only 8-bit images count (--quantize)"
            )
        )
    return traits, findings


def _evaluate(target: Classifier, images: np.ndarray) -> np.ndarray:
    """In small batches, since the model may be one that needs a small --batch_size."""
    return np.concatenate([target.logits(images[i : i + 2]) for i in range(0, len(images), 2)])


def _check_accuracy(
    target: Classifier, images: np.ndarray, labels: np.ndarray, logits: np.ndarray
) -> list[Finding]:
    def correct(logits: np.ndarray, shift: int = 0) -> int:
        return int((logits.argmax(axis=1) == labels + shift).sum())

    count, right = len(labels), correct(logits)
    chance = count / target.num_classes
    if count < 4 or right > min(0.6 * count, max(0.3 * count, 1.2 * chance + 2 * chance**0.5)):
        return []
    causes = {
        "the labels are off by one (they start at 0; see `label_offset`)": max(
            correct(logits, 1), correct(logits, -1)
        )
    }
    if max(causes.values()) < 0.6 * count:
        for cause, transform in _OTHER_INPUTS.items():
            if images.shape[3] == 3 or "range" in cause:
                causes[cause] = correct(_evaluate(target, transform(images)))
    cause = max(causes, key=lambda name: causes[name])
    if causes[cause] >= max(0.5 * count, right + 0.25 * count):
        advice = f"Most likely {cause}: that gets {causes[cause]} right"
    else:
        advice = "Check the input range, the channel order, and whether the labels are off by one"
    message = f"clean accuracy is near chance: {right} of {count} images checked. {advice}"
    return [Finding(message, undermines=True)]


def _check_response(
    target: Classifier, images: np.ndarray, logits: np.ndarray, plan: Plan
) -> tuple[TargetTraits, list[Finding]]:
    traits, rng = plan.traits, np.random.default_rng(0)
    grid = to_bytes(images).astype(np.float32) / 255

    def probe(noise: np.ndarray) -> np.ndarray:
        """Logits by image and probe."""
        points = (grid[:, None] + noise).reshape(-1, *plan.shape)
        return _evaluate(target, points).reshape(len(grid), len(noise), -1)

    def gaussian(scale: float) -> np.ndarray:
        return scale * rng.standard_normal((_PROBES, *plan.shape))

    def repeats(answers: np.ndarray) -> float:
        """The share of probes whose loss is that of the probe before."""
        goals = (Goal(int(rows[0].argmax()), None, plan.loss) for rows in answers)
        with np.errstate(invalid="ignore"):  # NaN scores are reported image by image, later
            losses = np.array([goal.loss(rows) for goal, rows in zip(goals, answers, strict=True)])
        return float(np.mean(np.diff(losses) == 0))

    first, second = _evaluate(target, grid), _evaluate(target, grid)
    if np.abs(first - second).max() > 1e-5 * (1 + np.abs(first).max()):
        message = (
            "the target answers differently to the same input, which drowns the probes. Likely "
            "causes: dropout or augmentation left in training mode, a randomised defence, or "
            "replicas with different versions. A larger --sigma may help"
        )
        return traits, [Finding(message, undermines=True)]

    small = probe(gaussian(1e-4 if plan.preset == "imagenet" else 1e-3))
    if not traits.eight_bit:
        # Within one grey level, for a target that rounds and for one that truncates.
        within_level = probe(rng.uniform(0.05, 0.45, (2, *plan.shape)) / 255)
        if (within_level[:, 0] == within_level[:, 1]).all():
            small = probe(gaussian(1 / 255))
            traits = replace(traits, eight_bit=repeats(small) < _TOO_MANY_REPEATS)
    else:
        small = probe(gaussian(1 / 255))
    decimals = target.format.decimals
    if repeats(small) < _TOO_MANY_REPEATS and (decimals is None or decimals > 5):
        return traits, []
    large = probe(gaussian(0.05))
    seen = np.concatenate([logits, *large])
    if _is_one_hot(seen):
        message = (
            "the target's scores are one-hot, so they do not respond to probes. Likely causes: it "
            "returns its decision instead of scores, or a wrong input range saturates its softmax"
        )
        return traits, [Finding(message, undermines=True)]
    if (large == first[:, None]).all():
        message = (
            "the target's scores do not respond to probes. Likely causes: a constant or cached "
            "answer, a saturated softmax, or a wrong input range"
        )
        return traits, [Finding(message, undermines=True)]
    message = (
        "the target's scores are rounded or saturated, so a small probe vanishes: "
        "probes grow for each image until the scores respond"
    )
    return replace(traits, rounded=True), [Finding(message)]


def _is_one_hot(logits: np.ndarray) -> bool:
    values = np.unique(logits)
    return len(values) == 2 and bool(((logits == values[1]).sum(axis=1) == 1).all())
