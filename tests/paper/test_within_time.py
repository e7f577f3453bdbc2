"""`prgf reproduce` gives what a time limit allows, and names stand-ins for missing models."""

import csv
import itertools
import json
import shlex
from pathlib import Path

import pytest

from prgf_tf import InputError
from prgf_tf.core.clock import Clock
from prgf_tf.workflows.paper import experiment_runner
from tests.helpers import write_images

OUT = Path("outputs/reproduce")


def table(folder=OUT):
    with (folder / "table3.csv").open(encoding="utf-8") as file:
        return [row | {"folder": None} for row in csv.DictReader(file)]


@pytest.fixture
def command(files, tmp_path):
    images = write_images(tmp_path / "many", count=30)
    return "reproduce", "--table=3", *files.flags, f"--input_dir={images}", "--max_queries=300"


def ticking(monkeypatch):
    """Each look at the clock takes a second."""
    seconds = itertools.count()
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: next(seconds)))


def test_a_stopped_table_is_that_of_its_first_images_and_goes_on(prgf, command, monkeypatch):
    counts = []
    for _ in range(2):
        ticking(monkeypatch)
        outcome = prgf(*command, "--time_limit=200s", "--outcomes=kept")
        assert outcome.status == 0 and "The time is up" in outcome.out
        (count,) = {json.loads(path.read_text())["finished"] for path in Path("kept").iterdir()}
        counts.append(count)
    assert 0 < counts[0] < counts[1] < 30
    assert [row["method"] for row in table()] == ["rgf", "prgf_bs", "prgf_ga"]
    assert f"{count} images from" in (OUT / "table3.md").read_text()

    plain = "--rows=rgf,prgf_bs,prgf_ga", "--output_dir=plain"
    prgf(*command, *plain, f"--number_images={count}")
    assert table() == table(Path("plain"))
    assert "The time is up" not in prgf(*command, "--time_limit=1000h").out
    prgf(*command, *plain)
    assert table() == table(Path("plain"))


def test_overwriting_under_a_limit_attacks_each_image_once(prgf, command):
    assert prgf(*command, "--rows=rgf", "--time_limit=1h", "--overwrite").status == 0
    prgf(*command, "--rows=rgf", "--output_dir=plain")
    timed, plain = (
        json.loads(next(folder.glob("cells/*/summary.json")).read_text())["total_queries"]
        for folder in (OUT, Path("plain"))
    )
    assert plain <= timed < 1.05 * plain


def test_a_limit_that_allows_no_image_gives_no_table(prgf, command, monkeypatch):
    ticking(monkeypatch)
    outcome = prgf(*command, "--time_limit=1s")
    assert outcome.status == 1 and "allowed no image" in outcome.err
    assert not (OUT / "table3.md").exists()


def advised(outcome):
    return [shlex.split(line)[1:] for line in outcome.out.splitlines() if line.startswith("prgf ")]


def test_a_dry_run_offers_an_hour_of_the_main_rows(prgf):
    offer = advised(prgf("reproduce", "--table=1", "--dry_run"))[-1]
    assert offer == ["reproduce", "--table=1", "--time_limit=1h"]
    assert "go to rows 7, 9, 11 on resnet-50." in prgf(*offer, "--time_limit=1s", "--dry_run").out
    assert "9 cells of 1000 images" in prgf(*offer, "--time_limit=9999d", "--dry_run").out


def test_a_checkpoint_that_cannot_be_had_ends_the_run_and_its_stand_in_is_named(
    prgf, files, monkeypatch
):
    def unreachable(name, **_):
        raise InputError(f"{name}: the download failed")

    monkeypatch.setattr(experiment_runner, "load_model", unreachable)
    flags = "--table=1", "--targets=vgg-16", f"--input_dir={files.images}"
    outcome = prgf("reproduce", *flags)
    assert outcome.status == 2 and not list(OUT.glob("table*"))
    assert set(advised(outcome)[0]) == {
        *("reproduce", *flags),
        *("--model=hf://timm/vgg16.tv_in1k", "--surrogates=hf://timm/resnet152.tv_in1k"),
    }


def test_the_headline_has_the_costs_of_the_two_rows(prgf, command):
    prgf(*command, "--rows=rgf,prgf_ga", "--outcomes=kept")
    prgf("reproduce", "--outcomes=kept")

    def cost(path):
        kept = json.loads(path.read_text())
        images = [dict(zip(kept["columns"], row, strict=True)) for row in kept["rows"]]
        return sum(each["queries"] if each["status"] == "success" else 300 for each in images) / 30

    rgf, prgf_ga = map(cost, sorted(Path("kept").iterdir()))
    line = (OUT / "headline.md").read_text().splitlines()[-1]
    assert f"| 30 | {rgf:.0f} | {prgf_ga:.0f} | {prgf_ga / rgf:.2f} (" in line
    assert line.endswith("| resnet-50 | 460 | 173 | 0.38 |")


def test_a_stopped_table_warns_where_its_first_images_lack_classes(
    prgf, command, tmp_path, monkeypatch
):
    folder = write_images(tmp_path / "sorted", count=200)
    lines = [line.split() for line in (folder / "labels").read_text().splitlines()]
    for name, label in lines:
        (folder / label).mkdir(exist_ok=True)
        (folder / name).rename(folder / label / name)
    (folder / "labels").unlink()

    ticking(monkeypatch)
    outcome = prgf(*command, f"--input_dir={folder}", "--time_limit=200s")
    assert "The time is up" in outcome.out and "[classes_left_out]" in outcome.err
    assert "classes_left_out" in (OUT / "table3.md").read_text().replace("\\", "")
