"""Could the attack have succeeded with these settings, whatever the model?"""

from prgf_tf.core.finding import Finding, check
from prgf_tf.core.plan import Plan
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat

_SMALLEST_USEFUL_PROBE = 2e-5  # RMS change of a pixel
_USUAL_LINF_RADII = (0.03, 0.031, 0.0314, 0.05, 0.1, 0.3)


@check
def step_reach(plan: Plan) -> Finding | None:
    settings = plan.settings
    if not plan.attack.steps:
        return None
    steps = settings.max_queries // plan.attack.steps.fewest_queries(settings.samples_per_draw)
    if plan.can_reach_epsilon(steps):
        return None
    if not steps:
        return Finding("the attack did not complete one step, as none fits in --max_queries")
    return Finding(
        f"at most {steps} steps of {plan.step_size:.3g} fit in --max_queries, and they cannot "
        f"reach epsilon {plan.epsilon:.3g}; raise --max_queries or --step_size"
    )


@check
def epsilon_norm(threat: Threat, epsilon: float | None, shape: Shape) -> Finding | None:
    if threat.name != "l2" or epsilon is None:
        return None
    levels, levels_a_pixel = 255 * epsilon, 255 * threat.pixel_change(epsilon, shape)
    is_whole = 1 <= round(levels) <= 16 and abs(levels - round(levels)) < 1e-3
    is_tiny = levels >= 0.99 and epsilon <= 0.3 and levels_a_pixel < 0.3
    if not (is_whole or is_tiny):
        return None
    return Finding(
        f"--epsilon={epsilon:.3g} is an l2 radius here, which is only {levels_a_pixel:.2g} of "
        "a grey level a pixel. If it is meant for each pixel, add --norm=linf",
        undermines=is_whole or epsilon in _USUAL_LINF_RADII,
    )


@check
def sigma_length(plan: Plan) -> Finding | None:
    pixel_change = plan.sigma / plan.dim**0.5
    smallest = 0.2 / 255 if plan.traits.eight_bit else _SMALLEST_USEFUL_PROBE
    if plan.settings.sigma is None or pixel_change >= smallest:
        return None
    return Finding(
        f"--sigma is the length of a whole probe, so {plan.sigma:g} changes a pixel by only "
        f"{pixel_change:.1g}, which rounding may swallow; multiply a value meant for each pixel "
        f"by {plan.dim**0.5:.0f}"
    )
