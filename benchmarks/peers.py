"""Runs the white-box attacks that `leaders.py` compares the audit with.

They are the leading ones of AttackBench (Cinà et al. 2025), from the library `adv-lib`, and a long
search for patches that is the project's own. All are in PyTorch, and share no code with the audit.

Each takes a module, N×C×H×W images and their labels. For each image it returns the nearest
adversarial example that it has found, or else the image itself.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_large

Tensor = Any  # PyTorch is optional, so its types are not imported
Peer = Callable[[Any, Tensor, Tensor], Tensor]

_STEPS = 1000  # the budget of gradients for an image

# APGD attacks at one ε, so its smallest ε is found by bisection.
_EPSILON_BISECTIONS = 10  # they share the steps, so more of them leave fewer steps for each
_LINE_BISECTIONS = 12  # these follow, between the image and its example, and need no gradient
_LINF_RANGE = (1e-5, 0.25)  # the values of ε that the bisection starts between
_L1_RANGE = (0.01, 1000.0)
_TARGET_CLASSES = 3  # that targeted APGD aims at in turn


class _PatchSearchRound(NamedTuple):
    """Says how many of the best places go on to a round of the patch search, and for how long."""

    places: int
    steps: int


_PATCH_ROUNDS = (
    _PatchSearchRound(places=16, steps=8),
    _PatchSearchRound(places=4, steps=25),
    _PatchSearchRound(places=2, steps=60),
)
_SMALL_IMAGE_FACTOR = 4  # on the number of places, since a small image's gradients cost little
_FIRST_SIDE_DIVISOR = 10  # the first patch has the image's side divided by this
_PATCH_MOMENTUM = 0.75  # the weight of the earlier gradients in a step's direction
# Within a round, a step shrinks from the sum of these two towards the first.
_LEAST_PATCH_STEP = 0.02
_EXTRA_PATCH_STEP = 0.3


# The attacks of adv-lib


def sigma_zero(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Runs σ-zero, which minimises the number of changed values, and not that of pixels."""
    return _import_adv_lib().sigma_zero(module, images, labels, num_steps=_STEPS)


def fmn_l1(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Runs the Fast Minimum-Norm attack in ℓ1."""
    return _import_adv_lib().fmn(module, images, labels, norm=1, steps=_STEPS)


def ddn(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Runs DDN in ℓ2, without its rounding to 8 bits, which our attack does not have either."""
    return _import_adv_lib().ddn(module, images, labels, steps=_STEPS, levels=None)


def apgd_l1(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Runs APGD in ℓ1, within a bisection of ε."""
    steps = _STEPS // _EPSILON_BISECTIONS

    def attack(epsilons: Tensor) -> Tensor:
        apgd = _import_adv_lib().apgd
        return apgd(module, images, labels, epsilons, 1, n_iter=steps, use_large_reps=True)

    return _bisect_epsilon(attack, module, images, labels, _L1_RANGE)


def targeted_apgd(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Runs APGD in ℓ∞ towards each of the highest wrong classes, within a bisection of ε."""
    # An image that is fooled is spared the remaining classes, so not all of them are paid for.
    steps = 2 * _STEPS // (_EPSILON_BISECTIONS * (_TARGET_CLASSES + 1))

    def attack(epsilons: Tensor) -> Tensor:
        apgd = _import_adv_lib().apgd_targeted
        linf = float("inf")
        return apgd(
            module, images, labels, epsilons, linf, n_iter=steps, num_targets=_TARGET_CLASSES
        )

    return _bisect_epsilon(attack, module, images, labels, _LINF_RANGE)


def _bisect_epsilon(
    attack: Callable[[Tensor], Tensor],
    module: Any,
    images: Tensor,
    labels: Tensor,
    epsilon_range: tuple[float, float],
) -> Tensor:
    """Returns the nearest examples that an attack finds, which takes one ε for each image.

    It bisects the logarithm of ε, and then the line from each image to its example.
    """
    import torch

    def fools(points: Tensor) -> Tensor:
        return module(points).argmax(dim=1) != labels

    low = torch.full((len(images),), epsilon_range[0])
    high = torch.full((len(images),), epsilon_range[1])
    examples = images.clone()
    for _ in range(_EPSILON_BISECTIONS):
        epsilons = (low * high).sqrt()
        points = attack(epsilons)
        is_fooled = fools(points)
        examples[is_fooled] = points[is_fooled]
        low = torch.where(is_fooled, low, epsilons)
        high = torch.where(is_fooled, epsilons, high)

    still_correct = images.clone()
    for _ in range(_LINE_BISECTIONS):
        middle = (still_correct + examples) / 2
        is_fooled = fools(middle)
        examples[is_fooled] = middle[is_fooled]
        still_correct[~is_fooled] = middle[~is_fooled]
    return examples


def _import_adv_lib() -> Any:
    # It imports visdom only to draw charts, and visdom no longer builds.
    sys.modules.setdefault("visdom", ModuleType("visdom"))
    try:
        return importlib.import_module("adv_lib.attacks")
    except ImportError as error:
        raise InputError("this case needs adv-lib: pip install --no-deps adv-lib==0.2.8") from error


# The long search for patches


def long_patch_search(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Searches for the smallest square patch that fools the model on each image.

    The side doubles until a patch succeeds, and is then bisected. Each side takes up to about 350
    gradients, or 1,400 on a small image.
    """
    examples = images.clone()
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        largest_side = min(image.shape[1:])
        failed_side = 0
        fooling_side = largest_side + 1  # No patch has succeeded yet.
        side = max(largest_side // _FIRST_SIDE_DIVISOR, 1)
        while failed_side + 1 < fooling_side:
            example = _find_patch(module, image, label, side, best_example=examples[index])
            if example is None:
                failed_side = side
            else:
                fooling_side = side
                examples[index] = example
            if fooling_side <= largest_side:
                side = (failed_side + fooling_side) // 2
            else:
                side = min(2 * side, largest_side)
    return examples


def _find_patch(
    module: Any, image: Tensor, label: Tensor, side: int, best_example: Tensor
) -> Tensor | None:
    """Returns the image with a patch of this side that fools the model, or None if none is found.

    It optimises the colours at many places at once, by signed steps with momentum. Each round keeps
    fewer of the places, and gives them more steps.
    """
    import torch

    channels, height, width = image.shape
    factor = 1 if is_large((height, width, channels)) else _SMALL_IMAGE_FACTOR
    first_count = factor * _PATCH_ROUNDS[0].places
    masks, colours = _starting_patches(module, image, label, side, best_example, first_count)
    for places, steps in _PATCH_ROUNDS:
        count = factor * places
        masks = masks[:count]
        colours = colours[:count]
        best_colours = colours.clone()
        best_margins = torch.full((count,), -torch.inf)
        direction = torch.zeros_like(colours)
        for step in range(steps):
            points = torch.where(masks, colours, image)
            margins, gradients = _margins_and_gradients(module, points, label)
            if margins.max() > 0:
                return points[margins.argmax()]
            is_better = margins > best_margins
            best_colours[is_better] = colours[is_better]
            best_margins[is_better] = margins[is_better]

            unit_gradients = torch.nn.functional.normalize((gradients * masks).flatten(1))
            direction = _PATCH_MOMENTUM * direction + unit_gradients.view_as(colours)
            step_size = _LEAST_PATCH_STEP + _EXTRA_PATCH_STEP * (1 - step / steps)
            colours = (colours + step_size * direction.sign()).clip(0, 1)
        best_first = best_margins.argsort(descending=True)
        masks = masks[best_first]
        colours = best_colours[best_first]
    return None


def _starting_patches(
    module: Any, image: Tensor, label: Tensor, side: int, best_example: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Returns the masks, of shape [count, 1, H, W], and the colours, of shape [count, C, H, W].

    Half of the patches lie where the gradient is steepest, and the others anywhere. Their colours
    are random corners of the colour cube. If `best_example` already has a larger patch, the first
    one lies in the middle of that, and has its colours.
    """
    import torch

    _, gradients = _margins_and_gradients(module, image[None], label)
    # This has a value for each place of the top left corner. Places that are used up get -1.
    steepness = torch.nn.functional.avg_pool2d(gradients.abs().sum(dim=1), side, stride=1)[0]
    colours = torch.rand(count, *image.shape).round()
    masks = torch.zeros(count, 1, *image.shape[1:], dtype=torch.bool)
    painted_pixels = (best_example != image).any(dim=0).nonzero()
    spacing = side // 2 + 1
    for index, mask in enumerate(masks):
        follows_gradient = index < count // 2 and steepness.max() >= 0
        preference = steepness if follows_gradient else torch.rand_like(steepness)
        top, left = divmod(int(preference.argmax()), preference.shape[1])
        if index == 0 and len(painted_pixels):
            corner = (painted_pixels.amin(dim=0) + painted_pixels.amax(dim=0) + 1 - side) // 2
            top, left = corner.clip(min=0).tolist()
            colours[0] = best_example
        mask[:, top : top + side, left : left + side] = True
        near_rows = slice(max(top - spacing, 0), top + spacing)
        near_columns = slice(max(left - spacing, 0), left + spacing)
        steepness[near_rows, near_columns] = -1
    return masks, colours


def _margins_and_gradients(module: Any, points: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """Returns how far the best wrong class is above the label at each point, and its gradient."""
    import torch

    points = points.clone().requires_grad_()
    logits = module(points)
    best_wrong_logits = logits.index_fill(1, label[None], -torch.inf).amax(dim=1)
    margins = best_wrong_logits - logits[:, label]
    (gradients,) = torch.autograd.grad(margins.sum(), points)
    return margins.detach(), gradients


# These are the peers of each threat, by the names that they have in `peer_results.json`.
PEERS: dict[str, dict[str, Peer]] = {
    "pixels": {"sigma-zero": sigma_zero},
    "patch": {"long search": long_patch_search},
    "l1": {"FMN": fmn_l1, "APGD": apgd_l1},
    "l2": {"DDN": ddn},
    "linf": {"targeted APGD": targeted_apgd},
}
