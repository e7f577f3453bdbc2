"""Finds a PyTorch module's logits before its final softmax or single sigmoid, which can saturate.

This module imports PyTorch, so it is itself imported only once there is a PyTorch model.
"""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class LastActivation(TorchFunctionMode):
    """A context that records the input of the last softmax or sigmoid that runs within it.

    Attributes:
        logits: That input, or None if no such activation has run.
    """

    logits: Any = None

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # In an exported program, the name may be that of an overload, such as `_softmax.default`.
        name = getattr(function, "__name__", "").partition(".")[0].lstrip("_")
        if name in ("softmax", "sigmoid") and args:
            self.logits = args[0]
        return function(*args, **(kwargs or {}))

    def produced(self, scores: torch.Tensor, batch_size: int) -> bool:
        """Returns whether `scores` are the softmax, or the single sigmoid, of the recorded logits.

        The last activation need not be the module's last step. It may belong to an attention
        layer, for example. So it is applied again, and the result is compared with the scores.
        """
        if self.logits is None or self.logits.numel() != scores.numel():
            return False
        if scores.numel() % batch_size != 0:
            return False
        rows = self.logits.reshape(batch_size, -1)
        activated = rows.softmax(1) if rows.shape[1] > 1 else rows.sigmoid()
        return activated.allclose(scores.reshape(rows.shape).to(activated), atol=0)
