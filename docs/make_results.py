"""Writes the verdicts and tables of results.md from docs/outcomes: python docs/make_results.py"""

import shutil
import tempfile
from pathlib import Path

from prgf_tf.cli.main import main

PAGE = Path(__file__).with_name("results.md")
_START = "<!-- From here, make_results.py writes the page. -->\n\n"
_END = "\n<!-- Up to here. -->\n"


def text(output_dir: Path) -> str:
    """The page, with what `prgf reproduce` writes to `output_dir` between its two markers."""
    outcomes = PAGE.with_name("outcomes")
    if status := main(["reproduce", f"--outcomes={outcomes}", f"--output_dir={output_dir}"]):
        raise SystemExit(status)
    before, rest = PAGE.read_text(encoding="utf-8").split(_START)
    _, after = rest.split(_END)
    made = (output_dir / "verdicts.md").read_text(encoding="utf-8")
    return before + _START + made + _END + after


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        PAGE.write_text(text(Path(folder)), encoding="utf-8")
        shutil.copy(Path(folder, "figure_queries.png"), PAGE.parent / "figures" / "queries.png")
