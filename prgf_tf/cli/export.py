"""Implements `prgf export`, which writes a local model as a SavedModel for TF Serving.

The export includes the model's normalisation, so that a client sends plain images.
"""

from dataclasses import dataclass
from pathlib import Path

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import LOCAL_LOAD_FIELDS
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import say, warn
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import INPUTS, OUTPUT, Options, option


@dataclass(frozen=True, kw_only=True)
class ExportOptions(Options):
    """Which model is exported, and in what form."""

    model: str | None = option(None, INPUTS, "The model, as for `prgf attack`.")
    output_dir: str | None = option(
        None, OUTPUT, "The model's base folder; the version is a subfolder of it."
    )
    version: int | None = option(
        None, OUTPUT, "The version number. By default, the next one.", lowest=0
    )
    input_type: str = option(
        "float32",
        OUTPUT,
        "The form in which the server takes images.",
        choices=("float32", "uint8", "png"),
    )


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = _define_flags()
    flags.parse(arguments)
    options = flags.build(ExportOptions)
    card = flags.build(CardOptions)
    loading = flags.build(LoadOptions)
    if not options.model or not options.output_dir:
        raise InputError("both --model and --output_dir are needed")

    start_tensorflow(flags.build(DeviceOptions).device)
    from prgf_tf.classifiers.loading.export import export
    from prgf_tf.classifiers.loading.load import load_model
    from prgf_tf.engine.checks.input_ranges import declared_range

    model = load_model(options.model, options=loading, **vars(card))
    folder = export(model, Path(options.output_dir), options.version, options.input_type)
    say(f"Exported {folder}")
    if model.is_multi_label:
        say("Each logit is of a tag, which an image has where the logit is above 0.")
    if preprocessing := model.describe_declared():
        say(f"{model.name}: {preprocessing}")
        say("The export holds the normalisation. Clients resize and crop their images themselves.")
    for finding in declared_range(model.undefended):
        warn(str(finding))
    return 0


def _define_flags() -> Flags:
    flags = Flags(
        "export", "Writes a local model, preprocessing included, as a SavedModel for TF Serving."
    )
    flags.add(ExportOptions)
    flags.add(CardOptions)
    flags.add(LoadOptions, only=LOCAL_LOAD_FIELDS)
    # The default is the CPU, since for a GPU a model may be built in PyTorch, and not TensorFlow.
    flags.add(DeviceOptions, only=["device"], defaults={"device": "cpu"})
    return flags
