"""Writes api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import prgf_tf

PAGE = Path(__file__).with_name("api.md")
_INTRODUCTION = """# API reference

`python docs/make_api.py` makes this page from the docstrings. These names in `prgf_tf` are the
public ones. [Inputs and outputs](inputs_outputs.md#python-api) says what images may be, and what
results and summaries hold."""
# Other members may change from release to release.
_MEMBERS = {
    "Audit": "reasons_to_block",
    "Profile": "reasons_to_block",
    "Run": "reasons_to_block",
    "Classifier": "logits num_classes is_multi_label",
    "Problem": "image epsilon rng project margin surrogate_gradient",
    "Threat": "size project steepest ladder round name",
    "Goal": "margin leads is_met applies_to name",
}
_MADE_BY_US = "Audit", "Run", "Classifier", "Problem"


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return name + str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _section(name: str) -> Iterator[str]:
    thing = getattr(prgf_tf, name)
    yield f"## {name}"
    is_made_by_users = dataclasses.is_dataclass(thing) and name not in _MADE_BY_US
    if inspect.isfunction(thing) or is_made_by_users or name == "Transformation":
        yield "```\n" + textwrap.fill(_call(name, thing), 100, subsequent_indent="    ") + "\n```"
    yield _doc(thing)
    members = ((each, getattr(thing, each)) for each in _MEMBERS.get(name, "").split())
    if lines := [
        f"- `{_call(each, member) if inspect.isfunction(member) else each}`: "
        + " ".join(_doc(member).split())
        for each, member in members
    ]:
        yield "\n".join(lines)


def _doc(thing: Any) -> str:
    if not (text := inspect.getdoc(thing)):
        raise ValueError(f"{thing} has no docstring")
    return text


def text() -> str:
    functions_first = sorted(prgf_tf.__all__, key=lambda name: name[0].isupper())
    sections = (part for name in functions_first for part in _section(name))
    return "\n\n".join([_INTRODUCTION, *sections]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
