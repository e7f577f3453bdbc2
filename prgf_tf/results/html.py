"""Renders blocks as HTML. A page holds its styles and pictures, and loads nothing else."""

from collections.abc import Sequence
from functools import cache

import jinja2

from prgf_tf.results.blocks import Block


def as_page(title: str, blocks: Sequence[Block]) -> str:
    return _templates().get_template("page.html.jinja").render(title=title, blocks=blocks)


def as_notebook_output(blocks: Sequence[Block]) -> str:
    return _templates().get_template("notebook.html.jinja").render(blocks=blocks)


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("prgf_tf.results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["kind_of"] = lambda block: type(block).__name__
    return environment
