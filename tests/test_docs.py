import csv
import json
import re
import runpy
import shutil
import sys

import pytest

from tests.helpers import ROOT

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    names = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {*names, *(f"{name}-1" for name in names if names.count(name) > 1)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_manual_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_transformation_of_the_docs_runs_as_it_is_written(prgf, files, tmp_path):
    page = (ROOT / "docs" / "everyday.md").read_text().partition("## A change of your own")[2]
    code, command = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:2]
    (tmp_path / "changes.py").write_text(code)
    (tmp_path / "model.keras").symlink_to(files.target)
    (tmp_path / "images").symlink_to(files.images)
    outcome = prgf(*command.replace("\\", "").split()[1:])
    assert " tint " in outcome.out and "Gate " in outcome.out


def test_the_api_reference_is_that_of_the_docstrings():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert made["PAGE"].read_text() == made["text"](), "run: python docs/make_api.py"


def test_the_verdicts_and_tables_are_those_of_the_kept_outcomes(tmp_path):
    made = runpy.run_path(str(ROOT / "docs" / "make_results.py"))
    for page, text in made["pages"](tmp_path).items():
        assert page.read_text() == text, "run: python docs/make_results.py"


def test_the_readme_has_the_means_of_the_kept_outcomes():
    def mean_queries(row):
        (path,) = (ROOT / "docs" / "outcomes").glob(f"*resnet50-tv*_table1_row{row}.json")
        kept = json.loads(path.read_text())
        images = [dict(zip(kept["columns"], values, strict=True)) for values in kept["rows"]]
        queries = [image["queries"] for image in images if image["status"] == "success"]
        return round(sum(queries) / len(queries))

    said = f"a mean of {mean_queries(11)} queries, and RGF, which has no surrogate, needs "
    assert f"{said}{mean_queries(7)}." in " ".join((ROOT / "README.md").read_text().split())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_page_on_writing_an_attack_runs(prgf, files, tmp_path, capsys, monkeypatch):
    page = (ROOT / "docs" / "write_an_attack.md").read_text()
    simba, *scripts = re.findall(r"```python\n(.*?)```", page, re.S)
    (command,) = re.findall(r"```bash\nprgf (.*?)```", page, re.S)
    assert len(simba.splitlines()) < 30
    (tmp_path / "simba.py").write_text(simba)
    for name, source in {"model.keras": files.target, "surrogate.keras": files.surrogate}.items():
        shutil.copy(source, tmp_path / name)
    shutil.copytree(files.images, tmp_path / "images")
    monkeypatch.setattr(sys, "path", [*sys.path])

    assert prgf(*command.replace("\\", " ").split()).status == 0
    with (tmp_path / "ranking" / "ranking.csv").open() as table:
        rates = {row["method"]: float(row["success_rate"]) for row in csv.DictReader(table)}
    assert list(rates) == ["simba", "prgf_ga"]
    assert min(rates.values()) > 0.5
    assert r"l2 & prgf\_ga &" in (tmp_path / "ranking" / "ranking.tex").read_text()
    for script in scripts:
        exec(script, {"__name__": "page"})
    printed = capsys.readouterr().out
    assert printed.count("\nThe measurement passed its checks") == 4, printed
