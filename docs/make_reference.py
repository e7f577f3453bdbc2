"""Writes api.md and flags.md from the code: python docs/make_reference.py"""

import contextlib
import dataclasses
import inspect
import io
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import prgf_tf
from prgf_tf.cli.main import COMMANDS, main

DOCS = Path(__file__).parent
_API_OPENING = """# Python API

`python docs/make_reference.py` writes this page from the docstrings. These names in `prgf_tf` are
the public ones. [Images and labels](images.md#in-python) says what images may be, and
[Output files](outputs.md) what results and summaries hold."""
_FLAGS_OPENING = """# Flags

`python docs/make_reference.py` writes this page from each command's `--helpfull`. A switch such as
`--black_box` is turned off as `--noblack_box`."""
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
    yield _as_markdown(_doc(thing))
    for member_name in _MEMBERS.get(name, "").split():
        member = getattr(thing, member_name)
        title = _call(member_name, member) if inspect.isfunction(member) else member_name
        yield f"### `{name}.{title}`"
        yield _as_markdown(_doc(member))


def _doc(thing: Any) -> str:
    if not (text := inspect.getdoc(thing)):
        raise ValueError(f"{thing} has no docstring")
    return text


def _as_markdown(docstring: str) -> str:
    """Turns the sections of a docstring into lists and blocks of code."""
    description, *sections = re.split(r"^([A-Z]\w+):\n", docstring, flags=re.MULTILINE)
    parts = [description.strip()]
    for heading, indented in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if heading in ("Args", "Attributes", "Raises"):
            body = re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.MULTILINE)
        elif heading == "Example":
            introduction, prompt, code = body.partition(">>>")
            body = f"{introduction}```pycon\n{prompt}{code}\n```"
        parts += [f"**{heading}**", body]
    return "\n\n".join(parts)


def _help_section(command: str) -> str:
    """Returns the command's full help under a heading."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([command, "--helpfull"])
    return f"## prgf {command}\n\n```\n{printed.getvalue()}```"


def pages() -> dict[Path, str]:
    """Returns the text of each page."""
    functions_first = sorted(prgf_tf.__all__, key=lambda name: name[0].isupper())
    api = [_API_OPENING]
    for name in functions_first:
        api += _section(name)
    flags = [_FLAGS_OPENING, *map(_help_section, COMMANDS)]
    return {
        DOCS / "api.md": "\n\n".join(api) + "\n",
        DOCS / "flags.md": "\n\n".join(flags) + "\n",
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
