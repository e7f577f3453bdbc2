"""Reading a PyTorch module's scores before a final softmax or single sigmoid, which can saturate.

It is imported only once there is a module, and so PyTorch.
"""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class LastActivation(TorchFunctionMode):
    """Notes what the last softmax or sigmoid within it was given."""

    logits: Any = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "").partition(".")[0].lstrip("_")
        if name in ("softmax", "sigmoid") and args:
            self.logits = args[0]
        return function(*args, **(kwargs or {}))

    def gives(self, scores: torch.Tensor, images: int) -> bool:
        if self.logits is None or self.logits.numel() != scores.numel() or scores.numel() % images:
            return False
        rows = self.logits.reshape(images, -1)
        again = rows.softmax(1) if rows.shape[1] > 1 else rows.sigmoid()
        return again.allclose(scores.reshape(rows.shape).to(again), atol=0)
