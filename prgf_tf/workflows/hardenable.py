"""Tells whether a model can be hardened, so that an audit's report advises only what would run.

The audit and the training both use this module, so it belongs to neither of their packages.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

from prgf_tf.classifiers.loading.options import CardOptions
from prgf_tf.core.command_line import command_with
from prgf_tf.core.options import declared_options

if TYPE_CHECKING:  # these import TensorFlow
    from prgf_tf.classifiers.classifier import Classifier
    from prgf_tf.engine.setup import Setup

# A hardening refuses fewer images, since it must split them into training and validation images.
FEWEST_IMAGES = 20

_CARD_FLAGS = [declared.flag or field.name for field, declared in declared_options(CardOptions)]
# These flags name the model and its images, and mean the same to `prgf audit` and `prgf harden`.
_SHARED_FLAGS = {
    "model",
    "input_dir",
    "labels",
    "first_label",
    "device",
    "checkpoint_dir",
    "unsafe_load",
    "custom_objects",
    *_CARD_FLAGS,
}


def hardening_keys(setup: "Setup", audit_command: str | None) -> dict[str, Any]:
    """Returns the keys `can_harden` and `harden_command` of an audit's summary.

    The command has the audit's flags for the model and the images, but no threat yet. It is None if
    the model cannot be hardened, or if the audit has no command line.
    """
    model = setup.target.undefended
    has_enough_images = setup.dataset.size >= FEWEST_IMAGES
    can_harden = _is_trainable(model) and not model.lacks_gradient and has_enough_images
    command = None
    if can_harden and audit_command:
        command = command_with(audit_command, "harden", _is_shared_flag)
    return {"can_harden": can_harden, "harden_command": command}


def _is_trainable(model: "Classifier") -> bool:
    """Returns whether the model is a Keras model or a PyTorch module, or can be loaded as one."""
    import keras

    from prgf_tf.classifiers.network import TorchNetwork

    if model.network.library:
        # A timm or transformers model trains in PyTorch. Finding timm shows the torch extra.
        return importlib.util.find_spec("timm") is not None
    if isinstance(model.network, TorchNetwork):
        # Only an exported program, which cannot be trained, states its input shape.
        return model.network.input_shape is None
    return isinstance(model.keras_model, keras.Model)


def _is_shared_flag(flag: str) -> bool:
    """Returns whether the flag is shared, also in a negated form such as `nounsafe_load`."""
    return flag in _SHARED_FLAGS or flag.removeprefix("no") in _SHARED_FLAGS
