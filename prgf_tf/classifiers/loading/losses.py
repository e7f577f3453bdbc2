"""What the loss that a Keras model was compiled with says of each of its outputs."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from prgf_tf.classifiers.other_tasks import Loss, TrainedFor

# In lower case and without underscores, so that a class and its function have one name.
_TASKS = {
    **dict.fromkeys(["bce", "binarycrossentropy", "binaryfocalcrossentropy"], TrainedFor.TAGS),
    **dict.fromkeys(["sigmoidfocalcrossentropy", "sigmoidcrossentropywithlogits"], TrainedFor.TAGS),
    **dict.fromkeys(["mse", "meansquarederror", "mae", "meanabsoluteerror"], TrainedFor.REGRESSION),
    **dict.fromkeys(["mape", "meanabsolutepercentageerror"], TrainedFor.REGRESSION),
    **dict.fromkeys(["msle", "meansquaredlogarithmicerror"], TrainedFor.REGRESSION),
    **dict.fromkeys(["huber", "huberloss", "logcosh", "poisson"], TrainedFor.REGRESSION),
}


def loss_of_output(losses: Any, names: Sequence[str], position: int | None) -> Loss | None:
    """Returns the loss of the output that has these names and this place among the outputs.

    `losses` is what `compile` was given, or that as a file records it. The result is None for a
    loss that says nothing new, such as a cross-entropy over classes or the user's own.
    """
    if _is_saved_object(losses) and losses["class_name"] == "__tuple__":
        losses = losses["config"]["value"] if "config" in losses else losses["items"]
    if isinstance(losses, Mapping) and not _is_saved_object(losses):
        losses = next((losses[name] for name in names if name in losses), None)
    elif isinstance(losses, list | tuple):
        losses = losses[position] if position is not None and position < len(losses) else None
    name = _name_of(losses).rpartition(">")[2]
    task = _TASKS.get(name.lower().replace("_", ""))
    return Loss(name, task, _takes_logits(losses)) if task else None


def _takes_logits(loss: Any) -> bool:
    if _is_saved_object(loss):
        config = loss.get("config")
        return isinstance(config, Mapping) and bool(config.get("from_logits"))
    return bool(getattr(loss, "from_logits", False))


def _is_saved_object(value: Any) -> bool:
    return isinstance(value, Mapping) and "class_name" in value


def _name_of(loss: Any) -> str:
    if not _is_saved_object(loss):
        if isinstance(loss, str):
            return loss
        return loss.__name__ if inspect.isfunction(loss) else type(loss).__name__
    return str(loss.get("config") if loss["class_name"] == "function" else loss["class_name"])
