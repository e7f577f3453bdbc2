"""The leading white-box attacks of AttackBench (Cinà et al. 2025), and a long search for patches.

All are in PyTorch, and share no code with the audit. Each takes a module, N×C×H×W images and their
labels, and returns the nearest example that it found for each image, or else the image itself.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_large

Tensor = Any
Peer = Callable[[Any, Tensor, Tensor], Tensor]

STEPS = 1000
_BISECTIONS = 10  # of APGD's ε, which share the steps
_TARGET_CLASSES = 3
_LINE_BISECTIONS = 12
_LINF_RANGE, _L1_RANGE = (1e-5, 0.25), (0.01, 1000.0)
_PATCH_ROUNDS = (16, 8), (4, 25), (2, 60)  # how many places go on, and their steps
_SMALL_IMAGE_FACTOR = 4  # on those places, since a small image's gradients cost little


def sigma_zero(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    return _adv_lib().sigma_zero(module, images, labels, num_steps=STEPS)


def fmn_l1(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    return _adv_lib().fmn(module, images, labels, norm=1, steps=STEPS)


def ddn(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Runs DDN without its rounding to 8 bits, which our attack does not have either."""
    return _adv_lib().ddn(module, images, labels, steps=STEPS, levels=None)


def apgd_l1(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    def attack(radii: Tensor) -> Tensor:
        steps = STEPS // _BISECTIONS
        return _adv_lib().apgd(module, images, labels, radii, 1, n_iter=steps, use_large_reps=True)

    return _smallest_radius(attack, module, images, labels, _L1_RANGE)


def targeted_apgd(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Aims at the three highest wrong classes. A fooled image is spared the remaining ones."""

    def attack(radii: Tensor) -> Tensor:
        steps = 2 * STEPS // (_BISECTIONS * (_TARGET_CLASSES + 1))
        return _adv_lib().apgd_targeted(
            module, images, labels, radii, float("inf"), n_iter=steps, num_targets=_TARGET_CLASSES
        )

    return _smallest_radius(attack, module, images, labels, _LINF_RANGE)


def long_patch_search(module: Any, images: Tensor, labels: Tensor) -> Tensor:
    """Bisects the side, with up to 350 gradients for each side, or 1,400 on a small image."""
    examples = images.clone()
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        width = min(image.shape[1:])
        withstood, fooled, side = 0, width + 1, max(width // 10, 1)
        while withstood + 1 < fooled:
            example = _patch_of_side(module, image, label, side, examples[index])
            if example is None:
                withstood = side
            else:
                fooled, examples[index] = side, example
            side = (withstood + fooled) // 2 if fooled <= width else min(2 * side, width)
    return examples


PEERS: dict[str, dict[str, Peer]] = {
    "pixels": {"sigma-zero": sigma_zero},
    "patch": {"long search": long_patch_search},
    "l1": {"FMN": fmn_l1, "APGD": apgd_l1},
    "l2": {"DDN": ddn},
    "linf": {"targeted APGD": targeted_apgd},
}


def _smallest_radius(
    attack: Callable[[Tensor], Tensor],
    module: Any,
    images: Tensor,
    labels: Tensor,
    limits: tuple[float, float],
) -> Tensor:
    """Bisects the logarithm of ε, and then the line from each image to its example."""
    import torch

    def is_fooled(points: Tensor) -> Tensor:
        return module(points).argmax(dim=1) != labels

    low, high = (torch.full((len(images),), limit) for limit in limits)
    examples = images.clone()
    for _ in range(_BISECTIONS):
        radii = (low * high).sqrt()
        found = attack(radii)
        has_fallen = is_fooled(found)
        examples[has_fallen] = found[has_fallen]
        low, high = torch.where(has_fallen, low, radii), torch.where(has_fallen, radii, high)
    inner = images.clone()
    for _ in range(_LINE_BISECTIONS):
        middle = (inner + examples) / 2
        has_fallen = is_fooled(middle)
        examples[has_fallen], inner[~has_fallen] = middle[has_fallen], middle[~has_fallen]
    return examples


def _patch_of_side(
    module: Any, image: Tensor, label: Tensor, side: int, larger: Tensor
) -> Tensor | None:
    """Optimises the colours at many places, and gives more steps to ever fewer of them."""
    import torch

    factor = 1 if is_large(tuple(image.permute(1, 2, 0).shape)) else _SMALL_IMAGE_FACTOR
    rounds = [(factor * count, steps) for count, steps in _PATCH_ROUNDS]
    masks, colours = _first_patches(module, image, label, side, larger, rounds[0][0])
    for count, steps in rounds:
        masks, colours = masks[:count], colours[:count]
        best, best_margins = colours.clone(), torch.full((count,), -torch.inf)
        direction = torch.zeros_like(colours)
        for step in range(steps):
            points = torch.where(masks, colours, image)
            margins, gradients = _margins_and_gradients(module, points, label)
            if margins.max() > 0:
                return points[margins.argmax()]
            has_gained = margins > best_margins
            best[has_gained], best_margins[has_gained] = colours[has_gained], margins[has_gained]
            slopes = (gradients * masks).flatten(1)
            direction = 0.75 * direction + torch.nn.functional.normalize(slopes).view_as(colours)
            colours = (colours + (0.02 + 0.3 * (1 - step / steps)) * direction.sign()).clip(0, 1)
        order = best_margins.argsort(descending=True)
        masks, colours = masks[order], best[order]
    return None


def _first_patches(
    module: Any, image: Tensor, label: Tensor, side: int, larger: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Returns the masks and colours of so many patches.

    The first lies in the middle of the `larger` example, if there is one, and has its colours.
    Half lie where the gradient is steepest, and the others anywhere.
    """
    import torch

    _, gradients = _margins_and_gradients(module, image[None], label)
    steepness = torch.nn.functional.avg_pool2d(gradients.abs().sum(dim=1), side, stride=1)[0]
    colours = torch.rand(count, *image.shape).round()
    masks = torch.zeros(count, 1, *image.shape[1:], dtype=torch.bool)
    painted = (larger != image).any(dim=0).nonzero()
    for index, mask in enumerate(masks):
        worth = (
            steepness if index < count // 2 and steepness.max() >= 0 else torch.rand_like(steepness)
        )
        top, left = divmod(int(worth.argmax()), worth.shape[1])
        if index == 0 and len(painted):
            corner = (painted.amin(dim=0) + painted.amax(dim=0) + 1 - side) // 2
            (top, left), colours[0] = corner.clip(min=0).tolist(), larger
        mask[:, top : top + side, left : left + side] = True
        apart = side // 2 + 1
        steepness[max(top - apart, 0) : top + apart, max(left - apart, 0) : left + apart] = -1
    return masks, colours


def _margins_and_gradients(module: Any, points: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
    """A margin is the lead of the best wrong class over the label."""
    import torch

    points = points.clone().requires_grad_()
    logits = module(points)
    margins = logits.index_fill(1, label[None], -torch.inf).amax(dim=1) - logits[:, label]
    return margins.detach(), torch.autograd.grad(margins.sum(), points)[0]


def _adv_lib() -> Any:
    # It imports visdom only to draw charts, and visdom no longer builds.
    sys.modules.setdefault("visdom", ModuleType("visdom"))
    try:
        return importlib.import_module("adv_lib.attacks")
    except ImportError as error:
        raise InputError("this case needs adv-lib: pip install --no-deps adv-lib==0.2.8") from error
