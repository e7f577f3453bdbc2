"""Names the public models that are nearest to the paper's checkpoints, for users who lack those.

A stand-in is only ever suggested, and never swapped in. The Inceptions are ports of the paper's own
weights from TF-Slim. The others share the architecture, or nearly so, and the classic way of
training, but not the weights.
"""

from collections.abc import Mapping, Sequence

from prgf_tf.core.command_line import command_with
from prgf_tf.workflows.paper.cells import SURROGATE_POSITIONS, Cell

STAND_INS = {
    "inception-v3": "hf://timm/inception_v3.tf_in1k",
    "vgg-16": "hf://timm/vgg16.tv_in1k",
    "resnet-50": "hf://timm/resnet50.tv_in1k",
    "resnet-v2-152": "hf://timm/resnet152.tv_in1k",
    "inception-v4": "hf://timm/inception_v4.tf_in1k",
    "inception-resnet-v2": "hf://timm/inception_resnet_v2.tf_in1k",
}
# Any other model is shown beside this target, which every table has.
_DEFAULT_PAPER_TARGET = "resnet-50"


def paper_target_for(model: str, targets: Sequence[str]) -> str:
    """Returns which of a table's `targets` the user's model is shown beside."""
    for target in targets:
        if STAND_INS.get(target) == model:
            return target
    return _DEFAULT_PAPER_TARGET


def advise_stand_ins(
    command: str, cells: Sequence[Cell], missing: Sequence[str], named_surrogates: Sequence[str]
) -> list[str]:
    """Returns a paragraph that names the stand-ins for missing models, and commands that use them.

    Args:
        command: The user's command line, on which the suggested ones are based.
        cells: The cells that it is to run.
        missing: The models of those cells that are not on this machine.
        named_surrogates: The value of `--surrogates`, which may be empty.

    Returns:
        The lines to show. There are none if no missing model has a stand-in.
    """
    stand_ins = {name: STAND_INS[name] for name in missing if name in STAND_INS}
    if not stand_ins:
        return []

    shared_flags = _surrogates_flag(cells, named_surrogates, stand_ins)
    all_targets = {cell.target for cell in cells}
    missing_targets = [name for name in stand_ins if name in all_targets]
    commands = []
    for target in missing_targets:  # `--model` replaces one target, so each needs its own command
        flags = {"targets": target, "model": stand_ins[target], **shared_flags}
        commands.append(command_with(command, "reproduce", keeps_flag_in_advice, **flags))
    if not missing_targets:
        commands.append(command_with(command, "reproduce", keeps_flag_in_advice, **shared_flags))

    pairs = "; ".join(f"{stand_in} for {name}" for name, stand_in in stand_ins.items())
    return [
        f"Where a checkpoint cannot be had, its nearest stand-in is: {pairs}. Some need the torch "
        "extra. The output says that they are not the paper's models. To use them:",
        *commands,
    ]


def _surrogates_flag(
    cells: Sequence[Cell], named_surrogates: Sequence[str], stand_ins: Mapping[str, str]
) -> dict[str, list[str]]:
    """Returns `--surrogates` with stand-ins for the missing ones, or nothing if no cell has any."""
    used: set[str] = set()
    for cell in cells:
        used.update(cell.surrogates)
    if not used:
        return {}
    if named_surrogates:
        surrogates = named_surrogates
    else:
        # The flag gives the surrogates by position, so it also needs any unused ones before them.
        by_position = [name for name in SURROGATE_POSITIONS if name in STAND_INS]
        last_position = max(SURROGATE_POSITIONS[name] for name in used)
        surrogates = by_position[: last_position + 1]
    return {"surrogates": [stand_ins.get(name, name) for name in surrogates]}


def keeps_flag_in_advice(flag: str) -> bool:
    """Returns whether a flag of the user's command stays in a command that is suggested."""
    return flag != "dry_run"
