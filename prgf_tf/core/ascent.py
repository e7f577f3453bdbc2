"""Defines one step of the white-box attack, which is this project's own, for a batch of runs.

A *run* is a projected gradient ascent on one image, which raises the margin of one candidate class.
It works in one of two modes:

- At a fixed radius, it keeps the point with the highest margin, and ends at its first adversarial
  example.
- When it tracks the boundary, it looks for the smallest ε. Its ball grows while the target is still
  right and shrinks where the target is fooled, and it keeps the nearest example.

`take_ascent_step` is written once, and works on NumPy arrays on the host and on tensors in a graph.
That is why it selects with `where` and never branches on a value. No run depends on another, so any
runs may share a batch.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from prgf_tf.core.graphs import Array, Columns

# The margin that is assigned to a point whose scores are NaN or infinite.
INVALID_MARGIN = -1e6

# An example must clear the rounding of the scores, so that other processors reach the same
# decision. The margin that this takes is called the slack, and is this share of the top logit.
_SLACK_PER_LOGIT = 3e-5
# Where the top logit is near zero, the logits of so many classes give the scale instead.
_CLASSES_FOR_SCALE = 10
# A steep score is a sum of large terms that cancel, and is rounded as those are. So the slack is at
# least this share of the gradient's length.
_SLACK_PER_GRADIENT_LENGTH = 1e-6
# The slack for a steep score never exceeds this share of the smallest clean gap.
_MAX_SLACK_PER_GAP = 0.01

# In search of its first example, a run may multiply its radius by this much in one step.
_MAX_GROWTH = 2.0
# That search takes at most so many steps, which do not count against the run's schedule.
_MAX_GROWING_STEPS = 20
# After that search, a step changes the radius by at most this share, which decays over the run.
_MAX_RADIUS_CHANGE = 0.4
# The radius can change by this share even at the end of a run, and aims this far past the boundary.
_MIN_RADIUS_CHANGE = 0.001
# A point that is no example aims further still, by this share of the largest allowed change.
# Otherwise it could creep up on the boundary without ever crossing it.
_OVERSHOOT = 0.05

# A step was too long if it brought less than this share of the gain that its gradient predicted.
_MIN_SHARE_OF_PREDICTED_GAIN = 0.25
# After such a step, the cap on the step length is multiplied by this.
_STEP_CAP_DECAY = 0.6
# The cap stops falling once it has reached this.
_MIN_STEP_CAP = 0.2
# After such a step, a run without an example multiplies its radius by at most this.
_SLOW_GROWTH = 1.2

# This share of the gap is the least that a margin is taken to have risen, to avoid dividing by 0.
_MIN_RISE_PER_GAP = 1e-9


class AscentState(NamedTuple):
    """Holds the settings and the progress of a batch of runs, apart from their images.

    Each field has one float64 for each run, and a flag is 0 or 1, so that the whole state can enter
    a graph as one matrix. Below, f is the share of a run's `steps` that is left.

    Attributes:
        steps: The number of steps in the run's schedule.
        radius: The present radius of its ball.
        reach: The length of its first step, in radii. A later step is `reach` f² radii long.
        softness: How much the derivative of ReLU is smoothed in the first step.
        momentum: The weight of the previous direction beside the new unit gradient.
        gap: How far the candidate class is behind on the clean image.
        softness_decay: The softness is multiplied by f to this power.
        tracks: Whether the run tracks the boundary, rather than keeping its radius.
        radius_rate: How fast the radius may change. At 1, the run first grows its ball until it
            meets an example.
        least_gap: The smallest `gap` of any candidate class.
        limit: The largest radius that is allowed.
        trusts_scores: Whether the scores may be used to estimate how far the boundary is.
        shortens: Whether steps get shorter after one that brought far less than was predicted.
        step: The number of scheduled steps that the run has taken.
        growing_steps: The number of steps that it took before those, in search of a first example.
        allowed: How many more gradients it may use before the attack looks at it again.
        step_cap: An upper bound on the factor f² of the step length.
        expected_margin: The lowest margin that the last step should have led to.
        has_won: Whether it has met an adversarial example.
        has_slope: Whether it has met a gradient that is not zero.
        best: The merit of the kept point. That is its margin divided by `gap`, or in tracking its
            negated distance.
        guess: The estimated distance from the clean image to the boundary.
        rate: The rise of the margin per unit of radius, as predicted for the first step.
    """

    steps: Array
    radius: Array
    reach: Array
    softness: Array
    momentum: Array
    gap: Array
    softness_decay: Array = 2.0

    # The settings for tracking the boundary.
    tracks: Array = 0.0
    radius_rate: Array = 0.0
    least_gap: Array = 1.0
    limit: Array = np.inf
    trusts_scores: Array = 0.0
    shortens: Array = 0.0

    # The progress of the run.
    step: Array = 0.0
    growing_steps: Array = 0.0
    allowed: Array = 0.0
    step_cap: Array = 1.0
    expected_margin: Array = -np.inf
    has_won: Array = 0.0
    has_slope: Array = 0.0
    best: Array = -np.inf
    guess: Array = 0.0
    rate: Array = 0.0

    @property
    def is_active(self) -> Array:
        """Tells for each run whether it has steps left, and is allowed to take another."""
        return (self.step < self.steps) & (self.allowed > 0)

    @property
    def gradients(self) -> Array:
        """Counts the gradients that each run has used."""
        return self.step + self.growing_steps

    @property
    def share_left(self) -> Array:
        """Gives the share of each run's schedule that is still to come."""
        return 1 - self.step / self.steps

    @property
    def present_softness(self) -> Array:
        """Gives the softness for each run's next gradient."""
        return self.softness * self.share_left**self.softness_decay


class Runs(NamedTuple):
    """Holds a batch of N runs. The images are flattened to D values, so each matrix is N×D."""

    centers: Array  # the clean images
    points: Array  # where the next gradients are taken
    directions: Array  # the unit gradients, summed with momentum
    kept: Array  # the best points so far
    numbers: AscentState

    def columns(self) -> Columns:
        """Returns the fields as arrays with one row a run. The state becomes one matrix."""
        state = np.stack(self.numbers, axis=1)
        return self.centers, self.points, self.directions, self.kept, state

    @classmethod
    def of_columns(cls, columns: Columns) -> "Runs":
        """Rebuilds the runs from the result of `columns`."""
        centers, points, directions, kept, state = columns
        return cls(centers, points, directions, kept, AscentState(*state.T))


class AscentObservation(NamedTuple):
    """Holds what the model gave at each run's point.

    The gradient may follow other scores than the target's own, such as those of an earlier layer.
    So the margins in the followed scores are kept apart from the one that decides.
    """

    points: Array  # N×D, as the model got them, which may be rounded to 8 bits
    gradients: Array  # N×D
    candidate_margin: Array  # of the run's candidate class, in the followed scores
    top_class_margin: Array  # the largest of any class, in the followed scores
    margin: Array  # in the target's own scores; it is positive where the target is fooled
    slack: Array  # the `margin` above which an example clears the rounding


class AscentArithmetic(Protocol):
    """Provides the operations on whole images that a step needs, for one threat and one library.

    Images and gradients are N×D matrices. Every number that is taken or returned for each run is a
    float64.
    """

    @property
    def numpy(self) -> Any:
        """Gives `numpy`, or the module that offers its functions for tensors."""

    def distances(self, points: Array, centers: Array) -> Array:
        """Returns each point's distance from its center, in the threat's unit."""

    def gains(self, gradients: Array, before: Array, after: Array) -> Array:
        """Returns the gain that each gradient predicts for the move from `before` to `after`."""

    def chosen(self, flags: Array, first: Array, second: Array) -> Array:
        """Returns the rows of `first` where the flag is true, and those of `second` elsewhere."""

    def turned(self, directions: Array, momentum: Array, gradients: Array) -> tuple[Array, Array]:
        """Returns the new directions, and the ℓ2 lengths of the gradients.

        A new direction is `momentum` times the old one, plus the gradient scaled to unit length.
        """

    def moved(self, runs: Runs, factors: Array, lengths: Array, radii: Array) -> Array:
        """Returns the next points.

        Each point is scaled from its center by its factor, takes a step of its length along the
        run's direction, and is projected to its radius.
        """


def rounding_slack(logits: Array, xp: Any = np) -> Array:
    """Returns, for each row of N×classes logits, the margin that clears their rounding.

    `xp` is `numpy`, or the module that offers its functions for tensors.
    """
    mean_size = xp.mean(xp.abs(logits[:, :_CLASSES_FOR_SCALE]), axis=1)
    typical_size = xp.minimum(mean_size, np.float32(1))
    top_size = xp.abs(xp.max(logits, axis=1))
    return _SLACK_PER_LOGIT * xp.maximum(top_size, typical_size)


def take_ascent_step(runs: Runs, seen: AscentObservation, arithmetic: AscentArithmetic) -> Runs:
    """Returns the runs after one step, given what the model gave at their present points.

    In tracking, a step that brings far less than its gradient predicted was too long. The next one
    is then shorter, and the radius grows only slowly. Steps are measured in radii, so the two would
    otherwise drive each other up.
    """
    xp = arithmetic.numpy
    state = runs.numbers
    directions, slopes = arithmetic.turned(runs.directions, state.momentum, seen.gradients)
    seen = _with_slack_for_steep_scores(xp, state, seen, slopes)

    # Judge the present points, and keep those that are the best so far.
    is_tracking = state.tracks > 0
    distances = arithmetic.distances(seen.points, runs.centers)
    is_fooled = seen.margin > state.tracks * seen.slack  # only tracking must clear the slack
    has_won = is_fooled | (state.has_won > 0)
    has_ended = is_fooled & ~is_tracking
    tracking_merit = xp.where(is_fooled, -distances, -np.inf)
    merit = xp.where(is_tracking, tracking_merit, seen.candidate_margin / state.gap)
    kept = arithmetic.chosen((merit > state.best) | has_ended, seen.points, runs.kept)

    # Shorten the steps of the runs whose last step was too long.
    fell_short = seen.candidate_margin < state.expected_margin
    was_too_long = fell_short & (state.step_cap > _MIN_STEP_CAP) & (state.shortens > 0)
    step_cap = xp.where(was_too_long, _STEP_CAP_DECAY * state.step_cap, state.step_cap)

    # Resize the balls of the runs that track the boundary.
    decay = state.share_left**2
    is_growing = ~has_won & (state.radius_rate >= 1) & (state.growing_steps < _MAX_GROWING_STEPS)
    scheduled_bound = 1 + _MIN_RADIUS_CHANGE + _MAX_RADIUS_CHANGE * state.radius_rate * decay
    bound = xp.where(is_growing, _MAX_GROWTH, scheduled_bound)
    factors = _radius_factors(xp, state, seen, is_fooled, bound)
    factors = xp.where(was_too_long & ~has_won, xp.minimum(factors, _SLOW_GROWTH), factors)
    has_left_center = _has_left_center(runs, seen, distances, arithmetic)
    factors = xp.where(is_tracking & has_left_center, factors, 1.0)
    factors = xp.minimum(factors, state.limit / state.radius)
    radii = state.radius * factors

    # Take the step.
    runs = runs._replace(directions=directions, kept=kept)
    lengths = state.reach * xp.minimum(decay, step_cap) * radii
    points = arithmetic.moved(runs, factors, lengths, radii)
    predicted_gain = arithmetic.gains(seen.gradients, seen.points, points)
    expected_margin = seen.candidate_margin + _MIN_SHARE_OF_PREDICTED_GAIN * predicted_gain

    next_state = state._replace(
        radius=radii,
        step=xp.where(is_growing, state.step, state.step + 1),
        growing_steps=xp.where(is_growing, state.growing_steps + 1, state.growing_steps),
        allowed=xp.where(has_ended, 0.0, state.allowed - 1),
        step_cap=step_cap,
        expected_margin=xp.where(predicted_gain > 0, expected_margin, -np.inf),
        has_won=xp.where(is_fooled, 1.0, state.has_won),
        has_slope=xp.where(slopes > 0, 1.0, state.has_slope),
        best=xp.maximum(merit, state.best),
        guess=distances * _factor_to_boundary(xp, seen.candidate_margin - seen.slack, state.gap),
        rate=xp.where(state.step > 0, state.rate, predicted_gain / radii),
    )
    return runs._replace(points=points, numbers=next_state)


def _with_slack_for_steep_scores(
    xp: Any, state: AscentState, seen: AscentObservation, gradient_lengths: Array
) -> AscentObservation:
    """Returns the observation with its slack raised where the gradient is long."""
    least_slack = xp.minimum(
        _SLACK_PER_GRADIENT_LENGTH * gradient_lengths, _MAX_SLACK_PER_GAP * state.least_gap
    )
    # Unlike `maximum`, this also replaces a slack that is NaN.
    return seen._replace(slack=xp.where(seen.slack > least_slack, seen.slack, least_slack))


def _has_left_center(
    runs: Runs, seen: AscentObservation, seen_distances: Array, arithmetic: AscentArithmetic
) -> Array:
    """Returns whether each run's point, before any rounding, differs from the clean image."""
    if seen.points is runs.points:
        return seen_distances > 0
    return arithmetic.distances(runs.points, runs.centers) > 0


def _radius_factors(
    xp: Any, state: AscentState, seen: AscentObservation, is_fooled: Array, bound: Array
) -> Array:
    """Returns the factors on the radii that would carry each point just past the boundary.

    They lie between 1 / `bound` and `bound`. Scores can mislead, so they are used only where they
    agree with the target's decision. Elsewhere the ball shrinks or grows as far as it may.
    """
    top_margin = seen.top_class_margin - seen.slack
    own_margin = seen.candidate_margin - seen.slack

    # Where another class is ahead of the candidate, its boundary may be the nearer one.
    to_own = _factor_to_boundary(xp, own_margin, state.gap)
    to_top = _factor_to_boundary(xp, top_margin, state.least_gap)
    to_boundary = xp.where(top_margin > own_margin, xp.minimum(to_own, to_top), to_own)
    overshoot = 1 + _MIN_RADIUS_CHANGE + xp.where(is_fooled, 0.0, _OVERSHOOT * (bound - 1))

    by_scores = to_boundary * overshoot
    by_decision = xp.where(is_fooled, 1 / bound, bound)
    are_scores_trusted = ((top_margin > 0) == is_fooled) & (state.trusts_scores > 0)
    factors = xp.where(are_scores_trusted, by_scores, by_decision)
    return xp.minimum(xp.maximum(factors, 1 / bound), bound)


def _factor_to_boundary(xp: Any, margins: Array, gaps: Array) -> Array:
    """Returns the factor on each point's distance that would bring its margin to 0.

    It assumes that the margin rises linearly with the distance, from `-gaps` at the clean image.
    """
    return gaps / xp.maximum(gaps + margins, _MIN_RISE_PER_GAP * gaps)
