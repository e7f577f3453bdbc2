"""A table as LaTeX and CSV, with users' text kept as text."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from prgf_tf.core.errors import printable

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "λ": r"$\lambda$",
    "μ": r"$\mu$",
    "✓": r"$\surd$",
    "✗": r"$\times$",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def latex(caption: Sequence[str], headers: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in printable(text))

    head, *body = (" & ".join(map(escape, row)) + r" \\" for row in (headers, *rows))
    return "\n".join(
        [
            r"\begin{table*}\centering\scriptsize",
            rf"\caption{{{escape(' '.join(caption))}}}",
            rf"\begin{{tabular}}{{{'l' * len(headers)}}}",
            *(r"\hline", head, r"\hline", *body, r"\hline"),
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )


def comma_separated(records: Sequence[dict[str, Any]]) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if is_formula else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]) if records else [], lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in record.items()} for record in records)
    return text.getvalue()
