"""Defines the blocks that results are shown as: sentences, tables, charts and pictures.

A report is a list of blocks and knows no output format; `rendering.py` renders it. HTML supports
every kind of block, while text and Markdown support only `TextBlocks`. Any string in a block is
plain text, so users' names and messages can never become markup.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias


class Table(NamedTuple):
    """A table has a row of headers. In HTML, a cell may be a `Span` or a `Link`."""

    headers: Sequence[str]
    rows: Iterable[Sequence[object]]


# These are the blocks that every format can render. A string is a paragraph.
TextBlocks: TypeAlias = list[str | Table]


class Span(NamedTuple):
    """A span gives some words within a paragraph a style of their own."""

    text: str
    style: Literal["strong", "code", "quiet", "good", "bad"]


class Link(NamedTuple):
    """A link leads to a heading's anchor, or to a page beside this one."""

    text: str
    target: str


class Paragraph(NamedTuple):
    """A paragraph joins its parts as they are, and adds no spaces between them."""

    parts: Sequence[str | Span | Link]
    style: Literal["plain", "quiet", "warning"] = "plain"


class Heading(NamedTuple):
    """A heading has one of HTML's levels. A `Link` reaches it as `#anchor`."""

    text: str
    level: int = 2
    anchor: str | None = None


class Facts(NamedTuple):
    """Shows names and their values as a table without headers."""

    rows: Sequence[tuple[object, object]]


class Bullets(NamedTuple):
    """Shows its items as an unordered list."""

    items: Sequence[str]


class Command(NamedTuple):
    """Shows a shell command or a Python call exactly as it would be typed."""

    text: str


class Curve(NamedTuple):
    """A curve is one line or shaded area in a `Chart`.

    Attributes:
        points: Pairs of x and y, in percent of the width, and of the height from the top.
        colour: A CSS colour.
        dashes: SVG's lengths of the dashes and the gaps, or None for a solid line.
        shape: A `line` joins the points directly, `steps` joins them as a staircase, and a `band`
            fills the polygon that they outline.
    """

    points: Sequence[tuple[float, float]]
    colour: str
    dashes: str | None = None
    shape: Literal["line", "steps", "band"] = "line"


class LegendEntry(NamedTuple):
    """Explains one curve of a chart, or the whole chart if it has no colour."""

    text: str
    colour: str | None = None
    symbol: str = "━━"  # It is drawn in the colour, and imitates the curve's dashes.


class Chart(NamedTuple):
    """A chart plots shares from 0 to 100% over an x axis with evenly spaced ticks."""

    description: str  # Screen readers give this in place of the chart.
    axis: str  # the title of the x axis
    ticks: Sequence[str]  # An empty string gives a grid line without a label.
    curves: Sequence[Curve]
    legend: Sequence[LegendEntry]


class Picture(NamedTuple):
    """Shows one adversarial example as three images: the original, the change and the result."""

    title: str
    remark: str
    images: Sequence[tuple[str, str]]  # the `data:` URL and the caption of each


class StripCell(NamedTuple):
    """One place in a `Strip` has an optional image, a label, and lines of text below that."""

    image_url: str | None  # a `data:` URL
    label: str
    lines: Sequence[str]


class Strip(NamedTuple):
    """Shows a row of captioned images, which wraps on a narrow page."""

    cells: Sequence[StripCell]


class Section(NamedTuple):
    """Groups blocks that belong together.

    The styles `verdict`, `passed` and `blocked` draw a coloured box. `columns` sets the blocks side
    by side, and `whole` keeps them on one printed page.
    """

    blocks: Sequence["Block"]
    style: Literal["verdict", "passed", "blocked", "columns", "whole"]


class Details(NamedTuple):
    """Hides its blocks until the reader clicks on the title."""

    title: str
    blocks: Sequence["Block"]


# `templates/blocks.html.jinja` chooses the macro for a block by the name of its class.
Block: TypeAlias = (
    str
    | Table
    | Paragraph
    | Heading
    | Facts
    | Bullets
    | Command
    | Chart
    | Picture
    | Strip
    | Section
    | Details
)


def strong(text: str) -> Span:
    """Returns the text as a bold part of a paragraph."""
    return Span(text, "strong")


def small_print(*sentences: str | None) -> Paragraph:
    """Returns a paragraph of small print that holds the sentences, as `join_sentences` does."""
    return Paragraph([join_sentences(*sentences)], "quiet")


def join_sentences(*sentences: str | None) -> str:
    """Joins the sentences with spaces, and skips any that is None or empty."""
    return " ".join(sentence for sentence in sentences if sentence)


def optional_paragraphs(*texts: str | None) -> list[str]:
    """Returns a paragraph for each text, and skips any that is None or empty."""
    return [text for text in texts if text]
