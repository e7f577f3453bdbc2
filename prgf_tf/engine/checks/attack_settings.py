"""Checks whether an attack could succeed with its settings, whatever the model.

These checks need no query. They catch a budget that is too small, and values given in a wrong unit.
"""

from prgf_tf.core.finding import Finding, check
from prgf_tf.core.plan import Plan
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat

# An ℓ∞ radius is usually a whole number of grey levels, up to this many.
_MAX_USUAL_LEVELS = 16
# A radius counts as a whole number of grey levels if it is this close to one.
_WHOLE_LEVEL_TOLERANCE = 1e-3
# These ℓ∞ radii are common too. The first three stand for 8/255.
_USUAL_LINF_RADII = (0.03, 0.031, 0.0314, 0.05, 0.1, 0.3)
# Any radius from about one grey level up to the largest usual one could be meant for ℓ∞.
_MIN_PLAUSIBLE_LINF_LEVELS = 0.99
_MAX_PLAUSIBLE_LINF_RADIUS = max(_USUAL_LINF_RADII)
# An ℓ2 ball is suspiciously small if it changes a pixel by fewer grey levels than this (RMS).
_NEGLIGIBLE_LEVELS_PER_PIXEL = 0.3

# Rounding may swallow a finite-difference probe whose RMS change of a pixel is smaller than this.
_SHORTEST_USEFUL_PROBE = 2e-5
# This is the same limit for a target that rounds its input to 8 bits.
_SHORTEST_USEFUL_EIGHT_BIT_PROBE = 0.2 / 255


@check
def step_reach(plan: Plan) -> Finding | None:
    """Flags a budget whose steps would not reach ε even if they all went the same way."""
    if not plan.attack.steps:
        return None
    queries_per_step = plan.attack.steps.fewest_queries(plan.settings.samples_per_draw)
    max_steps = plan.settings.max_queries // queries_per_step
    if plan.can_reach_epsilon(max_steps):
        return None
    if max_steps == 0:
        return Finding("the attack did not complete one step, as none fits in --max_queries")
    return Finding(
        f"at most {max_steps} steps of {plan.step_size:.3g} fit in --max_queries, and they cannot "
        f"reach epsilon {plan.epsilon:.3g}; raise --max_queries or --step_size"
    )


@check
def epsilon_norm(threat: Threat, epsilon: float | None, shape: Shape) -> Finding | None:
    """Flags an ℓ2 radius that looks like an ℓ∞ one, such as 8/255.

    The default norm is ℓ2, so a user who forgets `--norm` attacks within a tiny ball. Where the
    radius is tiny but none of the usual ℓ∞ values, the finding is only a note. `epsilon` is None
    where the user has given none.
    """
    if threat.name != "l2" or epsilon is None:
        return None
    levels = 255 * epsilon
    levels_per_pixel = 255 * threat.pixel_change(epsilon, shape)
    is_whole_levels = (
        1 <= round(levels) <= _MAX_USUAL_LEVELS
        and abs(levels - round(levels)) < _WHOLE_LEVEL_TOLERANCE
    )
    is_plausible_in_linf = (
        levels >= _MIN_PLAUSIBLE_LINF_LEVELS and epsilon <= _MAX_PLAUSIBLE_LINF_RADIUS
    )
    is_negligible_in_l2 = levels_per_pixel < _NEGLIGIBLE_LEVELS_PER_PIXEL
    if not (is_whole_levels or (is_plausible_in_linf and is_negligible_in_l2)):
        return None
    return Finding(
        f"--epsilon={epsilon:.3g} is an l2 radius here, which is only {levels_per_pixel:.2g} of "
        "a grey level a pixel. If it is meant for each pixel, add --norm=linf",
        undermines=is_whole_levels or epsilon in _USUAL_LINF_RADII,
    )


@check
def sigma_length(plan: Plan) -> Finding | None:
    """Flags a `--sigma` that looks like a value for each pixel, not the ℓ2 length of a probe."""
    pixel_change = plan.sigma / plan.dim**0.5
    shortest = _SHORTEST_USEFUL_EIGHT_BIT_PROBE if plan.traits.eight_bit else _SHORTEST_USEFUL_PROBE
    if plan.settings.sigma is None or pixel_change >= shortest:
        return None
    return Finding(
        f"--sigma is the length of a whole probe, so {plan.sigma:g} changes a pixel by only "
        f"{pixel_change:.1g}, which rounding may swallow; multiply a value meant for each pixel "
        f"by {plan.dim**0.5:.0f}"
    )
