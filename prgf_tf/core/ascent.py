"""One step of projected gradient ascent for many runs, each with its own image and schedule.

A run either keeps its radius and ends at its first example, or tracks the boundary with a radius
that grows and shrinks. The rule is written once, for NumPy on the host and for TensorFlow in a
graph. No run depends on another, so any may share a batch.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from prgf_tf.core.graphs import Array, Columns

NO_ANSWER = -1e6  # the lead at a point whose scores are not numbers
_BEYOND_LAST_BITS = 3e-5  # of the leading logit; other processors must find the same decision
# A steep score is the sum of large terms that cancel, and is rounded as those are.
_ROUNDING, _MOST_ROUNDING = 1e-6, 0.01  # of its gradient's length, and of its gap
_TYPICAL_CLASSES = 10  # their logits give the scale where the leading one is near zero
_MOST_GROWTH, _GROWING_STEPS = 2.0, 20
_LEAST_DELIVERED = 0.25
_LESS_TRUST, _LEAST_TRUST, _SLOW_GROWTH = 0.6, 0.2, 1.2
_MOST_CHANGE, _LEAST_CHANGE = 0.4, 0.001
_OVERSHOOT = 0.05  # of the most change, lest a point creep up on the boundary without crossing it


class Numbers(NamedTuple):
    """A float64 for each run; a flag is 0 or 1. With f the share of its steps that is left, a step
    is `reach` f² radii long."""

    steps: Array
    radius: Array
    reach: Array
    softness: Array  # of ReLU's derivative, times f to the power of `fading`
    momentum: Array
    gap: Array  # by which its rival class is behind on the clean image
    fading: Array = 2.0
    # These are for tracking the boundary.
    tracks: Array = 0.0
    boldness: Array = 0.0  # of the radius's changes; at 1 it first grows until it meets an example
    least_gap: Array = 1.0  # of any rival
    limit: Array = np.inf  # of the radius
    trusts_scores: Array = 0.0  # to tell how far the boundary is
    shortens: Array = 0.0  # a step, where the last brought far less than its gradient promised
    # These change as it goes.
    step: Array = 0.0
    growing: Array = 0.0  # steps before those, in search of a first example
    allowed: Array = 0.0  # gradients until the attack looks at it again
    trust: Array = 1.0
    hoped: Array = -np.inf  # the least lead that the last step should bring
    has_won: Array = 0.0
    has_slope: Array = 0.0
    best: Array = -np.inf  # the kept point's lead over the gap; in tracking, its negated distance
    guess: Array = 0.0  # of the distance to the boundary
    rate: Array = 0.0  # at which the first step promised the lead to rise with the radius

    @property
    def is_active(self) -> Array:
        return (self.step < self.steps) & (self.allowed > 0)

    @property
    def gradients(self) -> Array:
        return self.step + self.growing

    @property
    def present_softness(self) -> Array:
        return self.softness * (1 - self.step / self.steps) ** self.fading


class Runs(NamedTuple):
    """Each field has a row for each run."""

    centers: Array
    points: Array
    directions: Array
    kept: Array
    numbers: Numbers

    def columns(self) -> Columns:
        return *self[:4], np.stack(self.numbers, axis=1)

    @classmethod
    def of_columns(cls, columns: Columns) -> "Runs":
        centers, points, directions, kept, numbers = columns
        return cls(centers, points, directions, kept, Numbers(*numbers.T))


class Reading(NamedTuple):
    """What the model has shown at each run's point."""

    points: Array  # as it got them, which may be rounded
    gradients: Array
    lead: Array  # of the run's own rival
    top_lead: Array  # of any class
    margin: Array  # in the target's own scores; positive where it is fooled
    slack: Array  # the margin of a clear win


class Arithmetic(Protocol):
    """On whole images, for one threat. What it takes or gives for each run is a float64."""

    @property
    def numpy(self) -> Any: ...

    def distances(self, points: Array, centers: Array) -> Array: ...

    def gains(self, gradients: Array, before: Array, after: Array) -> Array: ...

    def chosen(self, flags: Array, first: Array, second: Array) -> Array: ...

    def turned(self, directions: Array, momentum: Array, gradients: Array) -> tuple[Array, Array]:
        """`momentum` times each direction plus its unit gradient, and the gradient's ℓ2 length."""

    def moved(self, runs: Runs, factors: Array, lengths: Array, radii: Array) -> Array:
        """The points, scaled from their centers by `factors`, after a step along the directions."""


def slack_in(logits: Array, xp: Any = np) -> Array:
    typical = xp.minimum(xp.mean(xp.abs(logits[:, :_TYPICAL_CLASSES]), axis=1), np.float32(1))
    return _BEYOND_LAST_BITS * xp.maximum(xp.abs(xp.max(logits, axis=1)), typical)


def stepped(runs: Runs, seen: Reading, arithmetic: Arithmetic) -> Runs:
    """In tracking, a step that brings far less than its gradient promised was too long. The next
    is shorter, and the radius is not blamed for it, or the two would drive each other up."""
    xp, now = arithmetic.numpy, runs.numbers
    directions, slopes = arithmetic.turned(runs.directions, now.momentum, seen.gradients)
    rounding = xp.minimum(_ROUNDING * slopes, _MOST_ROUNDING * now.least_gap)
    seen = seen._replace(slack=xp.where(seen.slack > rounding, seen.slack, rounding))  # not NaN
    tracks, distances = now.tracks > 0, arithmetic.distances(seen.points, runs.centers)
    wins = seen.margin > now.tracks * seen.slack
    merit = xp.where(tracks, xp.where(wins, -distances, -np.inf), seen.lead / now.gap)
    ends, has_won = wins & ~tracks, wins | (now.has_won > 0)
    kept = arithmetic.chosen((merit > now.best) | ends, seen.points, runs.kept)

    fading = (1 - now.step / now.steps) ** 2
    grows = ~has_won & (now.boldness >= 1) & (now.growing < _GROWING_STEPS)
    most = xp.where(grows, _MOST_GROWTH, 1 + _LEAST_CHANGE + _MOST_CHANGE * now.boldness * fading)
    factors = _factors(xp, now, seen, wins, most)
    was_too_long = (seen.lead < now.hoped) & (now.trust > _LEAST_TRUST) & (now.shortens > 0)
    trust = xp.where(was_too_long, _LESS_TRUST * now.trust, now.trust)
    factors = xp.where(was_too_long & ~has_won, xp.minimum(factors, _SLOW_GROWTH), factors)
    is_rounded = seen.points is not runs.points
    has_left = (arithmetic.distances(runs.points, runs.centers) if is_rounded else distances) > 0
    factors = xp.minimum(xp.where(tracks & has_left, factors, 1.0), now.limit / now.radius)
    radii = now.radius * factors

    runs = runs._replace(directions=directions, kept=kept)
    points = arithmetic.moved(runs, factors, now.reach * xp.minimum(fading, trust) * radii, radii)
    promised = arithmetic.gains(seen.gradients, seen.points, points)
    numbers = now._replace(
        radius=radii,
        step=xp.where(grows, now.step, now.step + 1),
        growing=xp.where(grows, now.growing + 1, now.growing),
        allowed=xp.where(ends, 0.0, now.allowed - 1),
        trust=trust,
        hoped=xp.where(promised > 0, seen.lead + _LEAST_DELIVERED * promised, -np.inf),
        has_won=xp.where(wins, 1.0, now.has_won),
        has_slope=xp.where(slopes > 0, 1.0, now.has_slope),
        best=xp.maximum(merit, now.best),
        guess=distances * _to_boundary(xp, seen.lead - seen.slack, now.gap),
        rate=xp.where(now.step > 0, now.rate, promised / radii),
    )
    return runs._replace(points=points, numbers=numbers)


def _factors(xp: Any, now: Numbers, seen: Reading, wins: Array, most: Array) -> Array:
    """What would carry each point just past the boundary.

    The target's decision has the last word, since scores can mislead.
    """
    top, own = seen.top_lead - seen.slack, seen.lead - seen.slack
    even = _to_boundary(xp, own, now.gap)
    even = xp.where(top > own, xp.minimum(even, _to_boundary(xp, top, now.least_gap)), even)
    past = 1 + _LEAST_CHANGE + xp.where(wins, 0.0, _OVERSHOOT * (most - 1))
    is_trusted = ((top > 0) == wins) & (now.trusts_scores > 0)
    factors = xp.where(is_trusted, even * past, xp.where(wins, 1 / most, most))
    return xp.minimum(xp.maximum(factors, 1 / most), most)


def _to_boundary(xp: Any, class_margins: Array, gaps: Array) -> Array:
    """The factor on each point's distance, if the lead rose evenly with it."""
    return gaps / xp.maximum(gaps + class_margins, 1e-9 * gaps)
