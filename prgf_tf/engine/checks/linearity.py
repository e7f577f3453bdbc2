"""Checks that the target responds linearly at the length of a finite-difference probe.

For a linear function, f(x + u) + f(x - u) is the same for every u. The amount by which that sum
varies, relative to f(x + u) - f(x - u), is the *noise share* of a probe: near 0 where probes work,
and near 1 where they tell nothing. Rounding makes it fall with the probe's length and curvature
makes it rise, so where it is high, longer probes are tried.
"""

from dataclasses import dataclass

import numpy as np

from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.plan import Plan, TargetTraits
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe

# Up to this noise share, probes work well.
_LOW_NOISE = 0.2
# Above this one, it is worth the queries to look for a better length.
_NOISE_WORTH_REDUCING = 0.33
# Above this one, the response is mostly noise.
_EXCESSIVE_NOISE = 0.7
# The limit is higher for 8-bit input, since a probe of a grey level meets curvature in any network.
_EXCESSIVE_EIGHT_BIT_NOISE = 0.9
# One image's squared noise share is capped here, so that it cannot outweigh the other images.
_MAX_SQUARED_NOISE = 1.2

# A first measurement takes this many pairs of opposite probes, over all images.
_QUICK_PAIRS = 12
# Where that shows noise, the further ones take this many.
_THOROUGH_PAIRS = 48
# Each measurement has one batch of this unusual size, and this many unrelated images.
_ODD_BATCH_SIZE = 5
_UNRELATED_IMAGES = 2

# Each length that is tried is this many times the last.
_LENGTH_FACTOR = 3
# No probe is made longer than this RMS change of a pixel.
_MAX_LENGTH = 0.05
# A longer probe is only preferred if it leaves less than this share of the noise.
_CLEAR_IMPROVEMENT = 0.75


@dataclass(frozen=True)
class Linearity:
    """Says how noisy the target's response is. Lengths are the RMS change of a pixel.

    Attributes:
        length: The length of probe that the attack would use.
        noise: The noise share at that length.
        best_length: A longer length that is clearly better, or else `length`.
        best_noise: The noise share at `best_length`.
    """

    length: float
    noise: float
    best_length: float
    best_noise: float

    @property
    def needs_longer_probes(self) -> bool:
        return self.best_length > self.length


@check
def linear_response(
    linearity: Linearity, traits: TargetTraits, probing_plan: Plan | None
) -> Finding | None:
    """Flags a response that is noise at every length, or reports that longer probes do better.

    `probing_plan` is the attack's plan if the attack uses finite differences, and else None. Its
    probes are lengthened for it, unless the user has set their length with `--sigma`.
    """
    is_sigma_given = probing_plan is not None and probing_plan.settings.sigma is not None
    noise_limit = _EXCESSIVE_EIGHT_BIT_NOISE if traits.eight_bit else _EXCESSIVE_NOISE
    causes = "half precision, TF32, saturated scores, or rounding that depends on the batch"
    if linearity.best_noise > noise_limit and not traits.rounded:
        if is_sigma_given:
            causes = f"a --sigma that is too large, {causes}"
        return Finding(
            "the target's response is mostly noise at every probe length from "
            f"{linearity.length:.1g} a pixel up. Likely causes: {causes}, or a defence that "
            "scrambles the scores"
        )

    if probing_plan is None or not linearity.needs_longer_probes:
        return None
    best_sigma = linearity.best_length * probing_plan.dim**0.5
    symptom = (
        f"at {linearity.length:.1g} a pixel, noise drowns the probes (likely causes: {causes})"
    )
    if is_sigma_given:
        return Finding(
            f"{symptom}; leave --sigma out, or give {best_sigma:.2g}",
            undermines=linearity.noise > _EXCESSIVE_NOISE,
        )
    return note(
        f"{symptom}, so they are lengthened to {linearity.best_length:.1g} (sigma {best_sigma:.2g})"
    )


def measure_linearity(model_probe: ModelProbe, length: float) -> Linearity:
    """Measures the noise share at `length`, and looks for a better length if it is high."""
    noise = _noise_share(model_probe, length, _QUICK_PAIRS)
    if noise > _LOW_NOISE:
        noise = _noise_share(model_probe, length, _THOROUGH_PAIRS)
    if noise > _NOISE_WORTH_REDUCING:
        return _try_longer_probes(model_probe, length, noise)
    return Linearity(length, noise, best_length=length, best_noise=noise)


def _try_longer_probes(model_probe: ModelProbe, length: float, noise: float) -> Linearity:
    """Lengthens the probe until the noise is low or rises again, or the probe gets too long."""
    best_length, best_noise = length, noise
    trial_length = _LENGTH_FACTOR * length
    while best_noise > _LOW_NOISE and trial_length <= _MAX_LENGTH:
        trial_noise = _noise_share(model_probe, trial_length, _THOROUGH_PAIRS)
        if 0 < trial_noise < _CLEAR_IMPROVEMENT * best_noise:
            best_length, best_noise = trial_length, trial_noise
        elif best_noise < _EXCESSIVE_NOISE and trial_noise > best_noise:
            break  # a usable length is known, and curvature has taken over
        trial_length *= _LENGTH_FACTOR
    return Linearity(length, noise, best_length, best_noise)


@cached_on_probe
def _noise_share(model_probe: ModelProbe, length: float, pairs: int) -> float:
    """Returns the noise share of the margin between the two best classes, as an RMS over images.

    It is 0 where no image responds at all, since other checks report that.
    """
    rng = np.random.default_rng(0)
    pairs_per_image = pairs // len(model_probe.base_images)
    squared_shares = []
    for image in model_probe.base_images:
        steps = length * rng.standard_normal((pairs_per_image, *image.shape), np.float32)
        if model_probe.keeps_to_unit_range and not model_probe.model.takes_bytes:
            # A probe that is cut off at black or white would look like a bend in the model.
            room = min(float(np.abs(steps).max()), 0.5)
            image = image.clip(room, 1 - room)
            steps = steps.clip(-room, room)

        points = np.concatenate([image + steps, image - steps])
        logits = _logits_in_mixed_batches(model_probe, points, rng)
        best_two = np.argsort(logits.mean(axis=0))[-2:]
        forward, backward = np.diff(logits[:, best_two]).reshape(2, pairs_per_image)
        if np.isfinite(logits).all() and (forward != backward).any():
            noise = np.var(forward + backward, ddof=1)
            signal = np.mean((forward - backward) ** 2)
            squared_shares.append(noise / signal)
    if not squared_shares:
        return 0.0
    return float(np.sqrt(np.minimum(squared_shares, _MAX_SQUARED_NOISE).mean()))


def _logits_in_mixed_batches(
    model_probe: ModelProbe, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Returns the logits of the points, which it sends as they would be sent during an attack.

    They go shuffled, among unrelated images, and in batches of two sizes, so that rounding that
    depends on the batch shows as noise.
    """
    mixed = np.concatenate([points, model_probe.images[:_UNRELATED_IMAGES]])
    order = rng.permutation(len(mixed))
    odd_batch = model_probe.try_logits(mixed[order[:_ODD_BATCH_SIZE]], _ODD_BATCH_SIZE)
    if odd_batch is None:
        shuffled_logits = model_probe.ask_logits(mixed[order])
    else:
        rest = model_probe.ask_logits(mixed[order[_ODD_BATCH_SIZE:]])
        shuffled_logits = np.concatenate([odd_batch, rest])
    return shuffled_logits[np.argsort(order)][: len(points)]
