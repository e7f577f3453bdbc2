"""Folders of commit af971c1, the last of release 0.1.0, finished and stopped."""

import json
import tarfile

import pytest

from tests.helpers import FIXTURES, read_results

FLAGS = "--model=target.keras --surrogates=surrogate.keras --input_dir=images --max_queries=30"
COMMANDS = {
    "audit": "audit --epsilons=2/255,8/255",
    "plus": "attack --method=prgf_plus --epsilon=0.3",
    "aimed": "attack --method=gfcs --target_class=1",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stopped_one_resumes_to_the_figures_of_the_finished_one(prgf, tmp_path, name):
    with tarfile.open(FIXTURES / "release_0_1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    stopped = tmp_path / f"{name}_stopped"
    kept = {path.parent: read_results(path.parent) for path in stopped.rglob("results.jsonl")}
    assert any(kept.values())

    outcome = prgf(*COMMANDS[name].split(), *FLAGS.split(), f"--output_dir={stopped}")
    assert outcome.status == 0, outcome.err
    for folder, results in kept.items():
        assert all(result in read_results(folder) for result in results)
    found = json.loads(prgf("compare", name, stopped, "--json").out)
    figures = [rung["robust_accuracy"] for rung in found.get("curve", ())] or [
        found["success_rate"]
    ]
    assert {each["difference"] for each in figures} == {0}
    assert prgf("report", name, stopped).status == 0
