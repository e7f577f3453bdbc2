"""The public models that are nearest to the paper's checkpoints. They are named, never swapped in.

The Inceptions are Slim's weights, ported. The others share the architecture, or nearly so, and the
classic way of training, but not the weights.
"""

from collections.abc import Sequence

from prgf_tf.core.command_line import command_with
from prgf_tf.workflows.paper.cells import SURROGATE_PLACES, Cell

STAND_INS = {
    "inception-v3": "hf://timm/inception_v3.tf_in1k",
    "vgg-16": "hf://timm/vgg16.tv_in1k",
    "resnet-50": "hf://timm/resnet50.tv_in1k",
    "resnet-v2-152": "hf://timm/resnet152.tv_in1k",
    "inception-v4": "hf://timm/inception_v4.tf_in1k",
    "inception-resnet-v2": "hf://timm/inception_resnet_v2.tf_in1k",
}


def paper_target_for(model: str, targets: Sequence[str]) -> str:
    """Returns which of a table's targets another model is shown beside."""
    return next((name for name in targets if STAND_INS.get(name) == model), "resnet-50")


def advise_stand_ins(
    command: str, cells: Sequence[Cell], missing: Sequence[str], named_surrogates: Sequence[str]
) -> list[str]:
    """Returns a sentence that names the stand-ins for the missing models, and commands for them."""
    lacking = {name: STAND_INS[name] for name in missing if name in STAND_INS}
    if not lacking:
        return []
    used, surrogates = {name for cell in cells for name in cell.surrogates}, named_surrogates
    if used and not surrogates:  # the flag gives them by their places, so it needs the earlier ones
        in_order = [name for name in SURROGATE_PLACES if name in STAND_INS]
        surrogates = in_order[: 1 + max(SURROGATE_PLACES[name] for name in used)]
    changed = {"surrogates": [lacking.get(name, name) for name in surrogates]} if used else {}
    if targets := [name for name in lacking if any(cell.target == name for cell in cells)]:
        commands = [
            command_with(
                command, "reproduce", is_for_the_run, targets=t, model=lacking[t], **changed
            )
            for t in targets
        ]
    else:
        commands = [command_with(command, "reproduce", is_for_the_run, **changed)]
    pairs = "; ".join(f"{stand_in} for {name}" for name, stand_in in lacking.items())
    return [
        f"Where a checkpoint cannot be had, its nearest stand-in is: {pairs}. Some need the torch "
        "extra. The output says that they are not the paper's models. To use them:",
        *commands,
    ]


def is_for_the_run(flag: str) -> bool:
    """Tells whether a flag stays in a command that is advised."""
    return flag != "dry_run"
