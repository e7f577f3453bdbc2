"""Defines the words that `--surrogates` takes beside models, and the backbones behind them.

A backbone is a public network that gets a head fitted to the target. This module imports nothing,
so that cards, checks and the command line can use these words without TensorFlow.
"""

AUTO = "auto"  # stands for `BACKBONE`
SEARCH = "search"  # stands for those of `SEARCHED` that predict the target best
NONE = "none"  # turns surrogates off, whatever the target's card names

BACKBONE = "hf://timm/resnet18.a1_in1k"
SEARCHED = (  # the cheapest comes first, since it is the one that is kept when none stands out
    AUTO,
    "hf://timm/resnet50.a1_in1k",
    "hf://timm/resnet50.tv_in1k",  # torchvision's first weights, which many models started from
    "hf://facebook/dinov2-small",
    "hf://google/vit-base-patch16-224",
)

_ENLARGEMENT = 2  # small images are enlarged, but not to the usual size, which would be slow
_MIN_SIDE = 64  # the backbone shrinks an image 32 times, and this leaves it a map of 2×2
_USUAL_SIDE = 224  # the size that it was trained at


def backbone_side(shape: tuple[int, int, int]) -> int:
    """Returns the side of the square at which `BACKBONE` sees a target's images of this shape."""
    enlarged_side = _ENLARGEMENT * max(shape[:2])
    return min(max(enlarged_side, _MIN_SIDE), _USUAL_SIDE)
