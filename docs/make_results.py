"""Writes tables.md and the first table of results.md: python docs/make_results.py"""

import shutil
import tempfile
from pathlib import Path

from prgf_tf.cli.main import main

DOCS = Path(__file__).parent
_START = "<!-- From here, make_results.py writes the page. -->\n\n"
_END = "\n<!-- Up to here. -->\n"
_OPENING = """# Our tables beside the paper's

`python docs/make_results.py` writes this page from [`outcomes/`](outcomes).
[The paper's results](results.md) has the setting, and says what these tables show.

"""


def pages(output_dir: Path) -> dict[Path, str]:
    """Returns the text of each page, from what `prgf reproduce` writes to `output_dir`."""
    flags = f"--outcomes={DOCS / 'outcomes'}", f"--output_dir={output_dir}"
    if status := main(["reproduce", *flags]):
        raise SystemExit(status)
    headline, verdicts = (
        (output_dir / name).read_text(encoding="utf-8") for name in ("headline.md", "verdicts.md")
    )
    before, rest = (DOCS / "results.md").read_text(encoding="utf-8").split(_START)
    _, after = rest.split(_END)
    return {
        DOCS / "results.md": before + _START + headline + _END + after,
        DOCS / "tables.md": _OPENING + verdicts,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for page, text in pages(Path(folder)).items():
            page.write_text(text, encoding="utf-8")
        shutil.copy(Path(folder, "figure_queries.png"), DOCS / "figures" / "queries.png")
