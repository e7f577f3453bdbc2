"""`prgf export`."""

from dataclasses import dataclass
from pathlib import Path

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import LOCAL_LOADING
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
        "float32", OUTPUT, "What the server takes.", choices=("float32", "uint8", "png")
    )


def main(arguments: list[str]) -> int:
    flags = Flags(
        "export", "Writes a local model, preprocessing included, as a SavedModel for TF Serving."
    )
    flags.add(ExportOptions)
    flags.add(CardOptions)
    flags.add(LoadOptions, only=LOCAL_LOADING)
    # For a GPU, a model may be built in PyTorch.
    flags.add(DeviceOptions, only=["device"], defaults={"device": "cpu"})
    flags.parse(arguments)
    asked, card = flags.build(ExportOptions), flags.build(CardOptions)
    loading = flags.build(LoadOptions)
    if not asked.model or not asked.output_dir:
        raise InputError("both --model and --output_dir are needed")

    start_tensorflow(flags.build(DeviceOptions).device)
    from prgf_tf.classifiers.loading.export import export
    from prgf_tf.classifiers.loading.load import load_model
    from prgf_tf.engine.checks.input_ranges import declared_range

    model = load_model(asked.model, options=loading, **vars(card))
    say(f"Exported {export(model, Path(asked.output_dir), asked.version, asked.input_type)}")
    if model.is_multi_label:
        say("Each logit is of a tag, which an image has where the logit is above 0.")
    if declared := model.describe_declared():
        say(f"{model.name}: {declared}")
        say("The export holds the normalisation. Clients resize and crop their images themselves.")
    for finding in declared_range(model.undefended):
        warn(str(finding))
    return 0
