"""The words that `--surrogates` takes beside models, and the backbone that `auto` stands for."""

AUTO, NONE = "auto", "none"
BACKBONE = "hf://timm/resnet18.a1_in1k"
_SMALLEST_SIDE, _LARGEST_SIDE = 64, 224


def backbone_side(shape: tuple[int, int, int]) -> int:
    """Small images are enlarged for it, but not to its usual size, which would be slow."""
    return min(max(2 * max(shape[:2]), _SMALLEST_SIDE), _LARGEST_SIDE)
