"""Chooses how the white-box attack takes its gradient, for a model that may hide or spoil it.

Each workaround is simply tried on the control's images, and kept where it leads to nearer
adversarial examples. So no obstacle has to be recognised first, and one of a new kind cannot slip
past a list of known causes.
"""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.classifiers.backward.target_gradient import why_no_gradient
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.hidden_decisions import count_unexplained_jumps

# A strategy beats another if it brings the mean distance below this share of the other's.
_MAX_DISTANCE_RATIO = 0.95
# Averaging must gain more, since it multiplies the cost of every gradient.
_MAX_DISTANCE_RATIO_FOR_AVERAGING = 0.9
# Leaving out the top score must gain more still, since that makes for a weaker attack.
_MAX_DISTANCE_RATIO_WITHOUT_TOP = 0.8

# On large images, that last workaround is first tried on only so many of them.
_PRETEST_IMAGES = 2
# It gets the full test if it brings the distance of any of those below this share.
_MAX_DISTANCE_RATIO_IN_PRETEST = 0.9

# Two gradients with at least this cosine count as the same, so neither can be the better one.
_SAME_DIRECTION_COSINE = 0.99
# An inner layer counts as deciding if it picks the output's class on this share of the images.
_MIN_SHARE_OF_SAME_CLASSES = 0.75
# Scores that differ by a bias may deviate from it by this share of the widest gap of the top two.
_BIAS_TOLERANCE = 1e-3

# The gradient of a model that answers at random is the mean of so many.
_DRAWS_IF_RANDOM = 8
# A noisy gradient is averaged over so many points nearby. The cheaper number is tried first.
_AVERAGED_POINTS = (8, 32)
# Those points lie within this distance, in units of ε.
_AVERAGING_SPREAD = 0.5


@dataclass(frozen=True)
class StrategyChoice:
    """This is a way to take the gradient, with what the report says about it.

    Attributes:
        strategy: How the gradient is taken.
        obstacles: A sentence for each obstacle that was met, which also says what is done about it.
    """

    strategy: GradientStrategy
    obstacles: tuple[str, ...] = ()

    def with_workaround(self, strategy: GradientStrategy, obstacle: str) -> "StrategyChoice":
        """Returns the choice of a new strategy, with one more obstacle to report."""
        return StrategyChoice(strategy, (*self.obstacles, obstacle))


def choose_strategy(tests: GradientTests) -> StrategyChoice:
    """Returns the best strategy that is found. Each workaround builds on those kept before it."""
    choice = _choose_model(tests)
    choice = _try_inner_scores(tests, choice)
    choice = _try_skipping_preprocessing(tests, choice)
    choice = _try_ignoring_top_score(tests, choice)
    return _try_averaging(tests, choice)


def allows_brief_search(tests: GradientTests, choice: StrategyChoice) -> bool:
    """Returns whether a brief search may replace the full attack, which is costly on large images.

    It can be trusted only on a smooth model, with no obstacle and no rounding in the way.
    """
    is_smooth = not choice.obstacles and tests.predicts_clearly(choice.strategy)
    return is_smooth and tests.plan.has_large_images and not tests.plan.quantize


# Which model and which graph give the gradient.


def _choose_model(tests: GradientTests) -> StrategyChoice:
    """Chooses the target's gradient or the twin's, whichever leads to nearer examples."""
    setup, twin = tests.plan.setup, tests.plan.twin
    choice = StrategyChoice(GradientStrategy())
    if setup.traits.answers_at_random:
        choice = choice.with_workaround(
            GradientStrategy(draws=_DRAWS_IF_RANDOM),
            f"the model answers at random, so each gradient is the mean of {_DRAWS_IF_RANDOM}",
        )

    candidates = []
    if not why_no_gradient(setup.target, setup.shape):
        candidates.append(_choose_graph_of_target(tests, choice))
    if twin:
        strategy = replace(choice.strategy, twin=True)
        if not tests.has_gradient(strategy):
            strategy = replace(strategy, rewritten=False)
        obstacle = f"the gradient is that of the twin, {twin.name}"
        candidates.append(choice.with_workaround(strategy, obstacle))
    return min(candidates, key=lambda candidate: tests.mean_distance(candidate.strategy))


def _choose_graph_of_target(tests: GradientTests, choice: StrategyChoice) -> StrategyChoice:
    """Chooses between the target's own gradient and that of its rewritten graph.

    The rewritten graph, which is the default, bridges the operations that cut the gradient with
    smooth ones (BPDA, Athalye et al. 2018). Such a gap is reported only where it matters.
    """
    rewritten = choice.strategy
    own = replace(rewritten, rewritten=False)
    if not tests.has_gradient(rewritten):
        return replace(choice, strategy=own)
    if tests.plan.setup.target.card.defence == "jpeg":
        rewritten = replace(rewritten, has_steps=True)
        choice = choice.with_workaround(
            rewritten, "the JPEG defence has no gradient, so the way back skips it"
        )

    obstacles = tests.obstacles(rewritten)
    gaps = ", ".join(sorted(obstacles.gaps))
    if not gaps:
        return choice
    has_steps = rewritten.has_steps or obstacles.has_steps
    bridged = choice.with_workaround(
        replace(rewritten, has_steps=has_steps),
        f"the gradient is cut by {gaps}, which a smooth function replaces",
    )

    has_own_gradient = tests.has_gradient(own)
    if has_own_gradient and not _gradients_differ(tests, rewritten, own):
        return choice
    if obstacles.has_decisions:
        # No trial decides this, since a few images need not show what a gate does for others.
        return choice.with_workaround(
            replace(rewritten, has_decisions=True),
            f"a vote, a gate or a search decides (at {gaps}), so a soft one gives the gradient",
        )
    if not has_own_gradient:
        return bridged
    if _leads_nearer(tests, own, than=rewritten):
        return replace(choice, strategy=own)
    if _leads_nearer(tests, rewritten, than=own) or _is_flat(tests, own):
        return bridged
    return choice


# Which of the model's scores are followed. `inner_scores` is N×L×K: for N images, the L layers on
# the way to the output that have a value for each of the K classes.


def _try_inner_scores(tests: GradientTests, choice: StrategyChoice) -> StrategyChoice:
    """Tries the scores from before the model's last operations, which may saturate or distort."""
    if not choice.strategy.rewritten:
        return choice
    logits, inner_scores = tests.logits_and_inner_scores(choice.strategy)
    layer = _first_deciding_layer(logits, inner_scores)
    if layer is None:
        return choice
    strategy = replace(choice.strategy, layer=layer)

    if choice.strategy.has_decisions and count_unexplained_jumps(tests, strategy):
        # These scores are those of a single voter or branch, and do not decide after all.
        return _try_shares_of_votes(tests, choice, inner_scores)
    if _differ_only_by_bias(inner_scores[:, layer], logits):
        # Nothing is distorted on these images, but probabilities may saturate on others.
        if _returns_probabilities(tests, strategy):
            return replace(choice, strategy=strategy)
        if tests.predicts_clearly(choice.strategy):
            return choice
    if not _is_better(tests, strategy, than=choice.strategy):
        return choice
    return choice.with_workaround(
        strategy,
        "the model's last operations hide or distort its scores, so they are read before those",
    )


def _try_shares_of_votes(
    tests: GradientTests, choice: StrategyChoice, inner_scores: np.ndarray
) -> StrategyChoice:
    """Tries the last finite layer, for a model whose logits are the logarithms of shares of votes.

    The logarithm of no votes has no gradient, so the shares themselves are followed.
    """
    is_layer_finite = np.isfinite(inner_scores).all(axis=(0, 2))
    last_finite_layer = int(np.flatnonzero(is_layer_finite).max(initial=0))
    strategy = replace(choice.strategy, layer=last_finite_layer)
    has_logarithm = _returns_probabilities(tests, strategy) or not is_layer_finite[-1]
    if has_logarithm and not count_unexplained_jumps(tests, strategy):
        return replace(choice, strategy=strategy)
    return choice


def _returns_probabilities(tests: GradientTests, strategy: GradientStrategy) -> bool:
    return tests.plan.gradient_model(strategy).undefended.format.probabilities


def _first_deciding_layer(logits: np.ndarray, inner_scores: np.ndarray) -> int | None:
    """Returns the first layer that picks the same classes as the N×K `logits` do, if any does.

    That may be a product whose bias is still to be added. The layer with the bias is then taken, or
    the first copy of it if there are several.
    """
    picks_same_class = inner_scores.argmax(axis=2) == logits.argmax(axis=1)[:, None]
    deciding = np.flatnonzero(picks_same_class.mean(axis=0) >= _MIN_SHARE_OF_SAME_CLASSES).tolist()
    if not deciding:
        return None
    first = deciding[0]
    with_bias = first
    for layer in deciding[1:]:
        if _differ_only_by_bias(inner_scores[:, first], inner_scores[:, layer]):
            with_bias = layer
    for layer in deciding:
        if layer < with_bias and np.array_equal(inner_scores[:, layer], inner_scores[:, with_bias]):
            return layer
    return with_bias


def _differ_only_by_bias(first: np.ndarray, second: np.ndarray) -> bool:
    """Returns whether two N×K arrays differ only by a shift of each row and a bias a class."""
    difference = first - second
    difference -= difference[:, :1]  # This removes the rows' shifts, and leaves the biases.
    deviation = np.ptp(difference, axis=0).max()
    top_two = np.sort(first)[:, -2:]
    widest_gap = np.ptp(top_two, axis=1).max()
    return bool(deviation <= _BIAS_TOLERANCE * widest_gap)


# The other workarounds.


def _try_skipping_preprocessing(tests: GradientTests, choice: StrategyChoice) -> StrategyChoice:
    """Tries a gradient that skips all that the model does to an image before its first layer."""
    strategy = replace(choice.strategy, shortcut=True)
    if not strategy.rewritten or not _gradients_differ(tests, strategy, choice.strategy):
        return choice
    if not _is_better(tests, strategy, than=choice.strategy):
        return choice
    return choice.with_workaround(
        strategy,
        "what the model first does to an image spoils the gradient, so the way back skips it",
    )


def _try_ignoring_top_score(tests: GradientTests, choice: StrategyChoice) -> StrategyChoice:
    """Tries a loss without the top score, which a defence may have set so as to mislead."""
    if tests.plan.setup.traits.multi_label:  # Tags do not compete, so there is no top score.
        return choice
    current = choice.strategy
    strategy = replace(current, ignores_top=True)
    if tests.plan.has_large_images and not _passes_pretest(tests, strategy, current):
        return choice
    if not _leads_nearer(tests, strategy, than=current, ratio=_MAX_DISTANCE_RATIO_WITHOUT_TOP):
        return choice

    # The top score may be the only one that moves, and a random model's trial may have been luck.
    had_gradient = tests.clean_gradients(current).any(axis=1)
    has_gradient = tests.clean_gradients(strategy).any(axis=1)
    if (had_gradient & ~has_gradient).any():
        return choice
    return choice.with_workaround(strategy, "the top score misleads, so the loss leaves it out")


def _try_averaging(tests: GradientTests, choice: StrategyChoice) -> StrategyChoice:
    """Tries the mean of the gradients at points nearby, for a gradient that is noise up close.

    More points are tried where fewer have helped, or where the control would otherwise fail.
    """
    if _is_flat(tests, choice.strategy) or tests.predicts_clearly(choice.strategy):
        return choice
    best = choice
    for points in _AVERAGED_POINTS:
        strategy = replace(choice.strategy, draws=points, spread=_AVERAGING_SPREAD)
        if _leads_nearer(
            tests, strategy, than=best.strategy, ratio=_MAX_DISTANCE_RATIO_FOR_AVERAGING
        ):
            best = choice.with_workaround(
                strategy,
                f"the gradient is noise up close, so it is averaged over {points} points nearby",
            )
        elif tests.test_prediction(best.strategy, has_workaround=bool(best.obstacles)).is_sound:
            break
    return best


# How two strategies are compared.


def _is_better(tests: GradientTests, strategy: GradientStrategy, than: GradientStrategy) -> bool:
    """Returns whether a strategy leads to nearer examples, or in a tie alone predicts clearly."""
    if _is_flat(tests, than):  # Any gradient is better, and a further workaround may build on it.
        return not _is_flat(tests, strategy)
    if _gradients_differ(tests, strategy, than) and _leads_nearer(tests, strategy, than):
        return True
    if tests.predicts_clearly(than) or _leads_nearer(tests, than, strategy):
        return False
    return tests.predicts_clearly(strategy)


def _leads_nearer(
    tests: GradientTests,
    strategy: GradientStrategy,
    than: GradientStrategy,
    ratio: float = _MAX_DISTANCE_RATIO,
) -> bool:
    """Returns whether a strategy's mean distance is below `ratio` times that of another."""
    return tests.mean_distance(strategy) < ratio * tests.mean_distance(than)


def _passes_pretest(
    tests: GradientTests, strategy: GradientStrategy, current: GradientStrategy
) -> bool:
    """Returns whether a strategy helps on any of the images that are hardest for `current`."""
    current_distances = tests.control_distances(current)
    hardest = np.argsort(current_distances, kind="stable")[-_PRETEST_IMAGES:]
    distances = tests.search_distances(strategy, [tests.samples[index] for index in hardest])
    return bool((distances < _MAX_DISTANCE_RATIO_IN_PRETEST * current_distances[hardest]).any())


def _is_flat(tests: GradientTests, strategy: GradientStrategy) -> bool:
    """Returns whether the gradient is zero at all of the control's images."""
    return not tests.clean_gradients(strategy).any()


def _gradients_differ(
    tests: GradientTests, first: GradientStrategy, second: GradientStrategy
) -> bool:
    """Returns whether the two gradients point apart, or one is zero, at any control image."""
    cosines = (tests.clean_gradients(first) * tests.clean_gradients(second)).sum(axis=1)
    return bool(cosines.min() < _SAME_DIRECTION_COSINE)
