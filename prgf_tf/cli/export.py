"""`prgf export`."""

from pathlib import Path

from prgf_tf.cli import flag_sets
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError
from prgf_tf.loading.options import LoadOptions


def main(arguments: list[str]) -> int:
    flag = flag_sets.FlagSet(
        "export", "Writes a local model, preprocessing included, as a SavedModel for TF Serving."
    )
    flag.text("model", None, "The model, as for `prgf attack`.")
    flag.text("output_dir", None, "The model's base folder; the version is a subfolder of it.")
    flag.whole("version", None, "The version number. By default, the next one.", 0)
    flag.choice("input_type", "float32", ["float32", "uint8", "png"], "What the server takes.")
    flag_sets.define_card(flag)
    flag_sets.define_loading(flag)
    flag_sets.define_device_choice(flag, "cpu")  # for a GPU, a model may be built in PyTorch
    flag.parse(arguments)
    if not flag.model or not flag.output_dir:
        raise InputError("both --model and --output_dir are needed")
    options = flag.build(LoadOptions)

    start_tensorflow(flag)
    from prgf_tf.checks.wiring import declared_range
    from prgf_tf.cli.terminal import download_bars, say, warn
    from prgf_tf.loading.export import export
    from prgf_tf.loading.load import load_model

    with download_bars():
        model = load_model(flag.model, options=options, **flag_sets.card_overrides(flag))
    say(f"Exported {export(model, Path(flag.output_dir), flag.version, flag.input_type)}")
    if model.is_multi_label:
        say("Each logit is of a tag, which an image has where the logit is above 0.")
    if declared := model.describe_declared():
        say(f"{model.name}: {declared}")
        say("The export holds the normalisation. Clients resize and crop their images themselves.")
    for finding in declared_range(model.inner or model):
        warn(str(finding))
    return 0
