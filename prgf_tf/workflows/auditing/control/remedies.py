"""Chooses the gradient's strategy. A remedy is kept where it leads to nearer examples.

No obstacle has to be recognised for that: each remedy is simply tried.
"""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.classifiers.backward.target_gradient import why_no_gradient
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.workflows.auditing.control.completeness import unexplained_jumps
from prgf_tf.workflows.auditing.control.gradient_tests import CLEAR_AGREEMENT, GradientTests

_NEARER, _WORTH_AVERAGING, _CLEARLY_NEARER = 0.95, 0.9, 0.8  # of the distance without the remedy
_SOMEWHAT_NEARER = 0.9
_SAME_DIRECTION = 0.99
_SAME_DECISIONS = 0.75
_RANDOM_DRAWS = 8
_NEIGHBOURS, _SPREAD = (8, 32), 0.5


@dataclass(frozen=True)
class Choice:
    strategy: GradientStrategy
    obstacles: tuple[str, ...] = ()  # each with what is done about it

    def mended(self, strategy: GradientStrategy, obstacle: str) -> "Choice":
        return replace(self, strategy=strategy, obstacles=(*self.obstacles, obstacle))


def choose_strategy(tests: GradientTests) -> Choice:
    choice = _source(tests)
    for remedy in (_earlier_scores, _shortcut, _without_top, _averaged):
        choice = remedy(tests, choice)
    return choice


def may_be_brief(tests: GradientTests, choice: Choice) -> bool:
    """A short search can be trusted only where nothing stands between it and a smooth model."""
    plan = tests.plan
    is_smooth = not choice.obstacles and tests.agreement(choice.strategy)[0] >= CLEAR_AGREEMENT
    return plan.has_large_images and is_smooth and not plan.quantize


def _source(tests: GradientTests) -> Choice:
    """The target's rewritten graph, its own gradient, or the twin's."""
    plan, setup, choice = tests.plan, tests.plan.setup, Choice(GradientStrategy())
    if setup.traits.answers_at_random:
        text = f"the model answers at random, so each gradient is the mean of {_RANDOM_DRAWS}"
        choice = choice.mended(GradientStrategy(draws=_RANDOM_DRAWS), text)
    candidates = []
    if not why_no_gradient(setup.target, setup.shape):
        candidates.append(_of_target(tests, choice))
    if plan.twin:
        strategy = replace(choice.strategy, twin=True)
        strategy = replace(strategy, rewritten=tests.is_possible(strategy))
        candidates.append(
            choice.mended(strategy, f"the gradient is that of the twin, {plan.twin.name}")
        )
    return min(candidates, key=lambda each: tests.distance(each.strategy))


def _of_target(tests: GradientTests, choice: Choice) -> Choice:
    strategy, target = choice.strategy, tests.plan.setup.target
    own = replace(strategy, rewritten=False)
    if not tests.is_possible(strategy):
        return replace(choice, strategy=own)
    if target.card.defence == "jpeg":
        strategy = replace(strategy, has_steps=True)
        choice = choice.mended(
            strategy, "the JPEG defence has no gradient, so the way back skips it"
        )
    tests.gradients(strategy)  # PyTorch's gaps show only once it has run
    obstacles = tests.graph(strategy).obstacles
    if not (gaps := ", ".join(sorted(obstacles.gaps))):
        return choice
    stepwise = replace(strategy, has_steps=strategy.has_steps or obstacles.has_steps)
    bridged = choice.mended(
        stepwise, f"the gradient is cut by {gaps}, which a smooth function replaces"
    )
    if (has_own := tests.is_possible(own)) and not _differ(tests, strategy, own):
        return choice
    if obstacles.has_decisions:  # a few images need not show what a gate does for others
        text = f"a vote, a gate or a search decides (at {gaps}), so a soft one gives the gradient"
        return choice.mended(replace(strategy, has_decisions=True), text)
    if not has_own:
        return bridged
    if _is_nearer(tests, own, strategy, _NEARER):
        return replace(choice, strategy=own)
    return bridged if _is_nearer(tests, strategy, own, _NEARER) or _is_flat(tests, own) else choice


def _earlier_scores(tests: GradientTests, choice: Choice) -> Choice:
    if not choice.strategy.rewritten:
        return choice
    logits, tables = _tables(tests, choice.strategy)
    if (layer := _first_that_decides(logits, tables)) is None:
        return choice
    strategy = replace(choice.strategy, layer=layer)
    if choice.strategy.has_decisions and unexplained_jumps(tests, strategy):
        return _votes(tests, choice, tables)  # the first are those of one voter or branch
    if _differ_by_a_bias(tables[:, layer], logits):
        model = tests.plan.source_of(strategy)
        if model.undefended.format.probabilities:  # they may saturate on other images
            return replace(choice, strategy=strategy)
        if tests.agreement(choice.strategy)[0] >= CLEAR_AGREEMENT:
            return choice
    text = "the model's last operations hide or distort its scores, so they are read before those"
    return choice.mended(strategy, text) if _helps(tests, strategy, choice.strategy) else choice


def _votes(tests: GradientTests, choice: Choice, tables: np.ndarray) -> Choice:
    """The logarithm of no votes has no gradient, so the shares themselves are followed."""
    model, finite = tests.plan.source_of(choice.strategy), np.isfinite(tables).all(axis=(0, 2))
    strategy = replace(choice.strategy, layer=int(np.flatnonzero(finite).max(initial=0)))
    is_logarithm = model.undefended.format.probabilities or not finite[-1]
    return (
        replace(choice, strategy=strategy)
        if is_logarithm and not unexplained_jumps(tests, strategy)
        else choice
    )


def _tables(tests: GradientTests, strategy: GradientStrategy) -> tuple[np.ndarray, np.ndarray]:
    """The logits of the control's images, and all that has their shape within the model."""
    setup = tests.plan.setup
    pairs = np.array([sample.pixels for sample in tests.samples]).reshape(-1, 2, setup.dim)
    answers = [tests.inside(strategy, pair) for pair in pairs]
    _, _, logits, tables = zip(*answers, strict=True)
    in_all = min(each.shape[1] for each in tables)  # a PyTorch module may branch
    return np.concatenate(logits), np.concatenate([each[:, :in_all] for each in tables])


def _first_that_decides(logits: np.ndarray, tables: np.ndarray) -> int | None:
    """The first table that picks the classes that the output does; but with its bias added."""
    alike = (tables.argmax(axis=2) == logits.argmax(axis=1)[:, None]).mean(axis=0)
    if not (deciding := np.flatnonzero(alike >= _SAME_DECISIONS).tolist()):
        return None
    first = deciding[0]
    last = max(
        i for i in deciding if i == first or _differ_by_a_bias(tables[:, first], tables[:, i])
    )
    return min(i for i in deciding if i == last or np.array_equal(tables[:, i], tables[:, last]))


def _differ_by_a_bias(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether they differ only by a shift of each row and a bias for each class."""
    difference = first - second
    difference -= difference[:, :1]
    scale = np.ptp(np.sort(first)[:, -2:], axis=1).max()
    return bool(np.ptp(difference, axis=0).max() <= 1e-3 * scale)


def _shortcut(tests: GradientTests, choice: Choice) -> Choice:
    strategy = replace(choice.strategy, shortcut=True)
    if (
        strategy.rewritten
        and _differ(tests, strategy, choice.strategy)
        and _helps(tests, strategy, choice.strategy)
    ):
        text = "what the model first does to an image spoils the gradient, so the way back skips it"
        return choice.mended(strategy, text)
    return choice


def _without_top(tests: GradientTests, choice: Choice) -> Choice:
    """The top score may be the only one that moves, and a random model's trial may be luck."""
    if tests.plan.setup.traits.multi_label:  # tags do not compete, so there is no top score
        return choice
    strategy = replace(choice.strategy, ignores_top=True)
    if not _may_be_nearer(tests, strategy, choice.strategy):
        return choice
    if not _is_nearer(tests, strategy, choice.strategy, _CLEARLY_NEARER):
        return choice
    had_slope, has_slope = (tests.gradients(s).any(axis=1) for s in (choice.strategy, strategy))
    if (had_slope & ~has_slope).any():
        return choice
    return choice.mended(strategy, "the top score misleads, so the loss leaves it out")


def _averaged(tests: GradientTests, choice: Choice) -> Choice:
    """More points are tried where fewer have helped, or where the control would fail."""
    if _is_flat(tests, choice.strategy) or tests.agreement(choice.strategy)[0] >= CLEAR_AGREEMENT:
        return choice
    best = choice
    for draws in _NEIGHBOURS:
        strategy = replace(choice.strategy, draws=draws, spread=_SPREAD)
        if _is_nearer(tests, strategy, best.strategy, _WORTH_AVERAGING):
            text = f"the gradient is noise up close, so it is averaged over {draws} points nearby"
            best = choice.mended(strategy, text)
        elif tests.prediction(best.strategy, bool(best.obstacles)).is_sound:
            break
    return best


def _is_flat(tests: GradientTests, strategy: GradientStrategy) -> bool:
    return not tests.gradients(strategy).any()


def _differ(tests: GradientTests, first: GradientStrategy, second: GradientStrategy) -> bool:
    cosines = (tests.gradients(first) * tests.gradients(second)).sum(axis=1)
    return bool(cosines.min() < _SAME_DIRECTION)


def _is_nearer(
    tests: GradientTests, strategy: GradientStrategy, other: GradientStrategy, share: float
) -> bool:
    return tests.distance(strategy) < share * tests.distance(other)


def _may_be_nearer(
    tests: GradientTests, strategy: GradientStrategy, other: GradientStrategy
) -> bool:
    """On large images, a remedy is first tried on the two that the other has left furthest off."""
    if not tests.plan.has_large_images:
        return True
    own = tests.own_distances(other)
    furthest = np.argsort(own, kind="stable")[-2:]
    tried = tests.distances(strategy, [tests.samples[index] for index in furthest])
    return bool((tried < _SOMEWHAT_NEARER * own[furthest]).any())


def _helps(tests: GradientTests, strategy: GradientStrategy, other: GradientStrategy) -> bool:
    if _is_flat(tests, other):  # any gradient is better, and a further remedy may build on it
        return not _is_flat(tests, strategy)
    if _differ(tests, strategy, other) and _is_nearer(tests, strategy, other, _NEARER):
        return True
    if tests.agreement(other)[0] >= CLEAR_AGREEMENT or _is_nearer(tests, other, strategy, _NEARER):
        return False
    return tests.agreement(strategy)[0] >= CLEAR_AGREEMENT
