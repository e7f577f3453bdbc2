"""The words that `--surrogates` takes beside models, and the backbones that they stand for."""

AUTO, SEARCH, NONE = "auto", "search", "none"
BACKBONE = "hf://timm/resnet18.a1_in1k"
SEARCHED = (  # the cheapest first
    AUTO,
    "hf://timm/resnet50.a1_in1k",
    "hf://facebook/dinov2-small",
    "hf://google/vit-base-patch16-224",
)
_SMALLEST_SIDE, _LARGEST_SIDE = 64, 224


def backbone_side(shape: tuple[int, int, int]) -> int:
    """Small images are enlarged for it, but not to its usual size, which would be slow."""
    return min(max(2 * max(shape[:2]), _SMALLEST_SIDE), _LARGEST_SIDE)
