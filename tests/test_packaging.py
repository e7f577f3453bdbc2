import os
import shutil
import sys

from tests.helpers import ROOT, read_summary, run_process


def test_the_installed_wheel_runs_the_demo_outside_the_checkout(hub, tmp_path):
    junk = shutil.ignore_patterns(".*", "build", "outputs", "tests", "*.egg-info")
    source, site = shutil.copytree(ROOT, tmp_path / "source", ignore=junk), tmp_path / "site"
    install = run_process(
        [sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source]
    )
    assert install.returncode == 0, install.stderr
    shutil.rmtree(source)
    assert [p.name for p in site.iterdir() if p.name != "bin" and not p.suffix] == ["prgf_tf"]
    for shipped in ("models/vgg-16.toml", "workflows/paper/paper_tables.csv", "py.typed"):
        assert (site / "prgf_tf" / shipped).is_file()

    environment = {k: v for k, v in os.environ.items() if k != "TF_CPP_MIN_LOG_LEVEL"}
    environment["HF_HUB_DISABLE_PROGRESS_BARS"] = "1"
    process = run_process(
        [
            site / "bin" / "prgf",
            "attack",
            "--method=prgf_ga",
            "--number_images=2",
            "--output_dir=out",
        ],
        cwd=tmp_path,
        env=environment | {"PYTHONPATH": str(site)},
    )
    assert process.returncode == 0, process.stderr
    assert process.stdout.startswith("This is the demo")
    assert "--method=prgf_plus" in process.stdout.splitlines()[-1]
    assert all("% prgf_ga: " in line for line in process.stderr.splitlines())
    summary = read_summary(tmp_path / "out")
    assert summary["successes"] >= 1
    assert summary["settings"]["model"] == "hf://timm/resnet18.a1_in1k"
    assert summary["settings"]["surrogates"] == ["hf://timm/resnet50.a1_in1k"]
