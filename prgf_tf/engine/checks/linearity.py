"""Does the target respond linearly at the probe's length, as finite differences assume?

For a linear function f(x + u) + f(x - u) is the same for every u. What it varies by, against
f(x + u) - f(x - u), is the share of noise in a probe: near 0 where probes work, and 1 where they
tell nothing. Rounding makes it fall with the probe's length, and curvature makes it rise.
"""

from dataclasses import dataclass

import numpy as np

from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.plan import Plan, TargetTraits
from prgf_tf.engine.checks.model_probe import ModelProbe, remembered

_GOOD, _WORTH_MENDING, _DROWNED = 0.2, 0.33, 0.7
_DROWNED_IN_EIGHT_BITS = 0.9  # a probe of one grey level meets curvature in any network
_MIXED = 5  # images in the odd batch
_LONGEST = 0.05  # RMS change of a pixel
_FIRST_LOOK, _CLOSE_LOOK = 12, 48  # pairs of probes, over all images


@dataclass(frozen=True)
class Linearity:
    """Lengths are the RMS change of a pixel."""

    length: float
    noise: float
    best_length: float
    best_noise: float

    @property
    def is_mended_by_lengthening(self) -> bool:
        return self.best_length > self.length


@remembered
def noise_share(model_probe: ModelProbe, length: float, pairs: int) -> float:
    rng, shares = np.random.default_rng(0), []
    count = pairs // len(model_probe.anchors)
    for image in model_probe.anchors:
        steps = length * rng.standard_normal((count, *image.shape), np.float32)
        if model_probe.keeps_to_range and not model_probe.model.takes_bytes:
            # A probe that is cut off at black or white would look like a bend in the model.
            room = min(float(np.abs(steps).max()), 0.5)
            image, steps = image.clip(room, 1 - room), steps.clip(-room, room)
        # Shuffled, with strangers, and in batches of two sizes, as in an attack.
        points = np.concatenate([image + steps, image - steps, model_probe.images[:2]])
        order = rng.permutation(len(points))
        first = model_probe.try_asking(points[order[:_MIXED]], _MIXED)
        rest = model_probe.ask(points[order[0 if first is None else _MIXED :]])
        logits = rest if first is None else np.concatenate([first, rest])
        logits = logits[np.argsort(order)][: 2 * count]
        leading = np.argsort(logits.mean(axis=0))[-2:]
        ahead, behind = np.diff(logits[:, leading]).reshape(2, count)
        if np.isfinite(logits).all() and (ahead != behind).any():
            shares.append(np.var(ahead + behind, ddof=1) / np.mean((ahead - behind) ** 2))
    # Where nothing responds, the other checks speak.
    return float(np.sqrt(np.minimum(shares, 1.2).mean())) if shares else 0.0


def measure_linearity(model_probe: ModelProbe, length: float) -> Linearity:
    if (noise := noise_share(model_probe, length, _FIRST_LOOK)) > _GOOD:
        noise = noise_share(model_probe, length, _CLOSE_LOOK)
    best, longer = (noise, length), length
    while noise > _WORTH_MENDING and best[0] > _GOOD and (longer := 3 * longer) <= _LONGEST:
        found = noise_share(model_probe, longer, _CLOSE_LOOK)
        if 0 < found < 0.75 * best[0]:
            best = found, longer
        elif best[0] < _DROWNED and found > best[0]:
            break
    return Linearity(length, noise, best[1], best[0])


@check
def linear_response(found: Linearity, traits: TargetTraits, probing: Plan | None) -> Finding | None:
    """`probing` is the plan of an attack that takes probes."""
    is_chosen = bool(probing and probing.settings.sigma is not None)
    limit = _DROWNED_IN_EIGHT_BITS if traits.eight_bit else _DROWNED
    causes = "half precision, TF32, saturated scores, or rounding that depends on the batch"
    if found.best_noise > limit and not traits.rounded:
        if is_chosen:
            causes = f"a --sigma that is too large, {causes}"
        return Finding(
            f"the target's response is mostly noise at every probe length from {found.length:.1g} "
            f"a pixel up. Likely causes: {causes}, or a defence that scrambles the scores"
        )
    if not (probing and found.is_mended_by_lengthening):
        return None
    sigma = found.best_length * probing.dim**0.5
    symptom = f"at {found.length:.1g} a pixel, noise drowns the probes (likely causes: {causes})"
    if is_chosen:
        return Finding(f"{symptom}; leave --sigma out, or give {sigma:.2g}", found.noise > _DROWNED)
    return note(f"{symptom}, so they are lengthened to {found.best_length:.1g} (sigma {sigma:.2g})")
