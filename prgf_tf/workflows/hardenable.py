"""What can be hardened. An audit asks, so that its report advises only what would run."""

import importlib.util
from typing import TYPE_CHECKING, Any

from prgf_tf.classifiers.loading.options import CardOptions
from prgf_tf.core.command_line import command_with
from prgf_tf.core.options import declared_options

if TYPE_CHECKING:  # it imports TensorFlow
    from prgf_tf.engine.setup import Setup

FEWEST_IMAGES = 20
_SHARED_FLAGS = {
    *("model", "input_dir", "labels", "first_label", "device"),
    *("checkpoint_dir", "unsafe_load", "custom_objects"),
    *(declared.flag or field.name for field, declared in declared_options(CardOptions)),
}


def hardening_keys(setup: "Setup", audit_command: str | None) -> dict[str, Any]:
    """Returns a summary's `can_harden`, and its `harden_command`, which has no threat yet."""
    import keras

    from prgf_tf.classifiers.network import TorchNetwork

    model = setup.target.undefended
    is_trainable = isinstance(model.keras_model, keras.Model)
    if model.network.library:
        is_trainable = importlib.util.find_spec("timm") is not None  # the torch extra has it
    elif isinstance(model.network, TorchNetwork):
        is_trainable = model.network.input_shape is None  # only an exported program states one
    can_harden = is_trainable and not model.lacks_gradient and setup.dataset.size >= FEWEST_IMAGES
    command = None
    if can_harden and audit_command:
        command = command_with(audit_command, "harden", _is_shared)
    return {"can_harden": can_harden, "harden_command": command}


def _is_shared(flag: str) -> bool:
    return flag in _SHARED_FLAGS or flag.removeprefix("no") in _SHARED_FLAGS
