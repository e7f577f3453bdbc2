"""An audit folder of the first released format, whose white-box stages were APGD's."""

import json
import tarfile

import pytest

from tests.helpers import FIXTURES

FLAGS = "--model=target.keras", "--input_dir=images", "--epsilons=2/255,8/255", "--max_queries=30"


@pytest.fixture(autouse=True)
def released(tmp_path):
    with tarfile.open(FIXTURES / "audit_format_1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")


def test_it_opens_and_compares_with_todays(prgf, tmp_path):
    assert prgf("audit", *FLAGS, "--output_dir=new").status == 0
    found = json.loads(prgf("compare", "released", "new", "--json").out)
    assert found["attacks_compared"] == ["black_box", "white_box"]
    assert [rung["robust_accuracy"]["difference"] for rung in found["curve"]] == [0, 0]
    assert prgf("report", "released", "new").status == 0
    assert "at most 2/255" in (tmp_path / "report.html").read_text()
    assert prgf("report", "released/white_box/8_255/apgd_ce").status == 0


def test_the_same_command_keeps_its_black_box_work_and_adds_the_control(prgf, tmp_path):
    folder = tmp_path / "released"
    before = json.loads((folder / "audit.json").read_text())
    stages = {path: path.stat().st_mtime_ns for path in folder.glob("*/*/*/results.jsonl")}
    assert prgf("audit", *FLAGS, "--output_dir=released").status == 0
    after = json.loads((folder / "audit.json").read_text())
    assert after["control"]["passed"]
    for old, new in zip(before["curve"], after["curve"], strict=True):
        assert {key: new[key] for key in old} == old
    assert stages == {path: path.stat().st_mtime_ns for path in stages}
