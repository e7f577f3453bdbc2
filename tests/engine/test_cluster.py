"""On a real local Ray."""

import os
import shutil
import signal
import time

import pytest

from benchmarks.pairs import job_for
from prgf_tf import load_model
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.loading.export import export
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.core.errors import RunError
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import open_attack, run_job
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.planning import plan_audits
from prgf_tf.workflows.auditing.workflow import run_plans
from prgf_tf.workflows.observer import Observer
from tests import own_code
from tests.fitting.models import network, pictures
from tests.helpers import ATTACK, random_images, read_results, records, run_process
from tests.loading.exports import onnx_file, tflite_file
from tests.loading.serving.servers import serving


@pytest.fixture(scope="module")
def executor():
    from prgf_tf.engine.cluster import RayExecutor

    with RayExecutor(2) as cluster:
        yield cluster


def test_workers_get_the_head_that_was_fitted(executor, tmp_path):
    network(5, head_seed=1).save(tmp_path / "target.keras")
    network().save(tmp_path / "backbone.keras")
    models = load_model(tmp_path / "target.keras"), [load_model(tmp_path / "backbone.keras")]
    settings = Settings(method="prgf_plus", norm="linf", max_queries=10)
    job = job_for(*models, dataset_from_arrays(pictures(8)), settings)
    spread, single = run_job(job, executor=executor), run_job(job)
    assert [r.queries for r in spread.results] == [r.queries for r in single.results]
    assert spread.summary["successes"] >= 4


def test_killing_a_worker_loses_and_duplicates_nothing(executor, files, tmp_path):
    import ray

    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    models = load_model(files.target), [load_model(files.surrogate)]
    settings = Settings(method="prgf_ga", epsilon=0.2, max_queries=300, trace=True)
    job = job_for(*models, dataset_from_arrays(random_images(60)), settings)
    victims, seen = executor.worker_pids(), []

    with open_attack(job, tmp_path / "spread", overwrite=False) as attack:
        for results in attack.results(executor, Observer(), "attack"):
            if results and not seen:
                os.kill(victims[0], signal.SIGKILL)
            seen += [result.image for result in results]
        spread = attack.finish(None)
    assert executor.worker_pids()[0] != victims[0]
    assert len(seen) == len(set(seen)) == 60
    single = run_job(job, RunOptions(output_dir=tmp_path / "single"))
    assert records(spread) == records(single)
    assert spread.summary["total_queries"] > sum(result.queries for result in spread.results)

    with serving("rest", models[0], tmp_path) as server:
        served = load_model(server.address, options=LoadOptions(max_qps=200))
        settings = Settings(method="rgf", epsilon=0.01, max_queries=110)
        job = job_for(served, [], dataset_from_arrays(random_images(4)), settings, checks=False)
        started, before = time.monotonic(), server.images
        run_job(job, executor=executor)
        assert 200 < server.images - before <= 200 * (time.monotonic() - started)


@pytest.mark.parametrize("flag", ["--workers=2", "--ray_address={}"])
def test_the_flags(executor, prgf, files, tmp_path, flag):
    import ray

    assert prgf("attack", *files.flags, "--output_dir=one").status == 0
    flags = flag.format(ray.get_runtime_context().gcs_address), f"--output_dir={tmp_path / 'two'}"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    process = run_process([*ATTACK, *files.flags, *flags], env=environment)
    assert process.returncode == 0, process.stderr
    assert read_results(tmp_path / "one") == read_results(tmp_path / "two")


def test_an_audit_on_workers_equals_one_in_a_single_process(executor, files):
    options = AuditOptions(epsilons=[1 / 255, 8 / 255], max_queries=30)
    plans = plan_audits(Inputs(files.target, random_images(8)), [options])
    spread, single = (run_plans(plans, executor=each) for each in (executor, None))
    assert any(result.white_box for result in spread.results)
    assert spread.results == single.results


@pytest.mark.parametrize("write", [tflite_file, onnx_file])
def test_other_runtimes_on_workers(executor, write, tmp_path):
    images = dataset_from_arrays(random_images(6))
    job = job_for(load_model(write(tmp_path / "model")), [], images, Settings(method="rgf"))
    assert records(run_job(job, executor=executor)) == records(run_job(job))


def test_a_workers_failure_of_xla_reaches_the_summary(executor, target, tmp_path):
    model = load_model(export(target, tmp_path, input_type="png"), image_size=8)  # XLA has no PNG
    job = job_for(model, [], dataset_from_arrays(random_images(2)), Settings(method="square"))
    executor.device = DeviceOptions(xla=True)
    try:
        summary = run_job(job, executor=executor).summary
    finally:
        executor.device = DeviceOptions()
    assert (summary["successes"], summary["checks"][-1]["name"]) == (2, "xla_failed")
    assert "xla_failed" not in str(run_job(job, executor=executor).summary["warnings"])


def test_workers_that_wait_for_a_gpu_are_named_and_given_up(executor, prgf, files, monkeypatch):
    import ray

    monkeypatch.setattr(ray, "cluster_resources", lambda: {"GPU": 1.0})  # and none is free
    outcome = prgf("attack", *files.flags, "--workers=2", "--ray_timeout=1")
    assert outcome.status == 1
    assert "waiting up to 1 s (--ray_timeout) for 2 of 2 Ray workers" in outcome.err
    assert "gave up after 1 s" in outcome.err
    assert "0.5 GPU each; the cluster has 0 of 1 GPUs free" in outcome.err


def test_the_users_own_code_travels_to_the_workers(executor, files, tmp_path, monkeypatch):
    shutil.copy(own_code.__file__, tmp_path / "only_here.py")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"threat": "python:only_here:RedOnly", "goal": "python:only_here:BehindTheNextClass"}

    def job(name):
        settings = Settings(method=f"python:only_here:{name}", epsilon=0.1, **named)
        return job_for(
            load_model(files.target), [], dataset_from_arrays(random_images(6)), settings
        )

    spread = run_job(job("one_by_one"), executor=executor)
    assert spread.summary["successes"]
    assert records(spread) == records(run_job(job("one_by_one")))
    with pytest.raises(RunError, match=r"only_here.py, line \d+, in divides_by_zero"):
        run_job(job("divides_by_zero"), executor=executor)
