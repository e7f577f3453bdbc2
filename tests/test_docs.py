import csv
import doctest
import inspect
import json
import re
import runpy
import shutil
import sys

import pytest

import prgf_tf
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
    page = (ROOT / "docs" / "extending.md").read_text().partition("## An everyday change")[2]
    code, command = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:2]
    (tmp_path / "changes.py").write_text(code)
    (tmp_path / "model.keras").symlink_to(files.target)
    (tmp_path / "images").symlink_to(files.images)
    outcome = prgf(*command.replace("\\", "").split()[1:])
    assert " tint " in outcome.out and "Gate " in outcome.out


def test_the_page_on_defences_finds_a_way_around_its_rounding(prgf, files, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "defences.md").read_text()
    code, commands = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "defended.py").write_text(code)
    (tmp_path / "model.keras").symlink_to(files.target)
    (tmp_path / "images").symlink_to(files.images)
    monkeypatch.setattr(sys, "path", [*sys.path])
    for command in commands.splitlines():
        _, name, *arguments = command.split()
        budget = ["--max_queries=50"] if name == "audit" else []
        assert prgf(name, *arguments, *budget).status == 0, command
    audit = json.loads((tmp_path / "defence" / "audit.json").read_text())
    assert audit["reliable"] and "obstacle" in [check["name"] for check in audit["checks"]]


def test_the_lists_of_flags_and_of_the_api_are_those_of_the_code():
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    for page, text in made["pages"]().items():
        assert page.read_text() == text, "run: python docs/make_reference.py"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", prgf_tf.__all__)
def test_the_examples_of_the_api_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(prgf_tf, name)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, name, None, None)
    assert example.examples or not inspect.isfunction(public), "each function needs an example"
    assert doctest.DocTestRunner().run(example).failed == 0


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
    page = (ROOT / "docs" / "extending.md").read_text().partition("## An attack")[2]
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
