"""Implements `prgf models`, which lists the built-in models. It loads and downloads none."""

from prgf_tf.classifiers.loading.card_files import built_in_cards, read_card
from prgf_tf.classifiers.loading.locations import cache_folder, locate
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.terminal import say, show_table


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = Flags("models", "Lists the built-in models, their sources, and which are on disk.")
    flags.add(LoadOptions, only=["checkpoint_dir"])
    flags.parse(arguments)

    rows = []
    for name, card_path in built_in_cards().items():
        source, is_on_disk = locate(name, flags.value("checkpoint_dir"))
        rows.append((name, "yes" if is_on_disk else "no", read_card(card_path).description, source))
    show_table(["name", "on disk", "what it is", "source"], rows)
    say("Any network of keras.applications works by name too, such as keras:MobileNetV2.")
    say("So does a timm or transformers model, such as hf://timm/resnet18.a1_in1k.")
    say(f"Downloads are kept in {cache_folder()}, and those from Hugging Face in its own cache.")
    return 0
