"""What results are shown as: sentences, tables, charts and pictures.

A result says what it shows as a list of these blocks, and knows no format. `text.py`, `markdown.py`
and `html.py` each render them. Only HTML has all kinds; the others take `Lines`. Any string in a
block is plain text, so users' names and messages can never become markup.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias


class Table(NamedTuple):
    """A table with a row of headers."""

    headers: Sequence[str]
    rows: Iterable[Sequence[object]]


Lines: TypeAlias = list[str | Table]  # a string is a paragraph


class Span(NamedTuple):
    """Some words within a paragraph that stand out."""

    text: str
    style: Literal["strong", "code", "quiet", "good", "bad"]


class Link(NamedTuple):
    """Words that lead to a heading's anchor, or to a page beside this one."""

    text: str
    target: str


class Paragraph(NamedTuple):
    """Sentences whose parts are joined as they are, without spaces."""

    parts: Sequence[str | Span | Link]
    style: Literal["plain", "quiet", "warning"] = "plain"


class Heading(NamedTuple):
    text: str
    level: int = 2
    anchor: str | None = None


class Facts(NamedTuple):
    """A table of names and their values, without headers."""

    rows: Sequence[tuple[object, object]]


class Bullets(NamedTuple):
    items: Sequence[str]


class Command(NamedTuple):
    """Text that is shown as it was typed."""

    text: str


class Curve(NamedTuple):
    """A line in a chart. Its points are in percent of the width, and of the height from the top."""

    points: Sequence[tuple[float, float]]
    colour: str
    dashes: str | None = None  # SVG's lengths of the dashes and the gaps
    shape: Literal["line", "steps", "band"] = "line"


class LegendEntry(NamedTuple):
    text: str
    colour: str | None = None  # None for a remark on the whole chart
    symbol: str = "━━"


class Chart(NamedTuple):
    """Curves of a share from 0 to 100%, over evenly spaced `ticks`."""

    description: str  # for those who cannot see it
    axis: str
    ticks: Sequence[str]  # an empty one has a line and no text
    curves: Sequence[Curve]
    legend: Sequence[LegendEntry]


class Picture(NamedTuple):
    """One example: the clean image, the change and the result, each with its caption."""

    title: str
    remark: str
    images: Sequence[tuple[str, str]]  # a `data:` address and a caption


class Figure(NamedTuple):
    """One place in a `Strip`: a picture if there is one, its label, and lines of figures."""

    address: str | None  # a `data:` address
    label: str
    lines: Sequence[str]


class Strip(NamedTuple):
    """A row of pictures, which wraps on a narrow page."""

    figures: Sequence[Figure]


class Section(NamedTuple):
    """Blocks that belong together.

    The first three styles stand out, `columns` lie side by side, and a `whole` prints on one page.
    """

    blocks: Sequence["Block"]
    style: Literal["verdict", "passed", "blocked", "columns", "whole"]


class Details(NamedTuple):
    """Blocks that are hidden until the reader opens the title."""

    title: str
    blocks: Sequence["Block"]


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
    return Span(text, "strong")


def quiet(*sentences: str | None) -> Paragraph:
    """Returns a paragraph of small print, from those of the sentences that are given."""
    return Paragraph([" ".join(filter(None, sentences))], "quiet")
