import os

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.pairs import job_for
from prgf_tf import InputError, attack, audit, load_model
from prgf_tf.classifiers import gpu_detection
from prgf_tf.classifiers.batch_sizes import BatchSizes
from prgf_tf.classifiers.device import DeviceOptions, tensorflow_has_gpu
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.engine.batch_queue import BatchQueue
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from tests.helpers import linear_logits, random_images, records

pytestmark = pytest.mark.skipif(tensorflow_has_gpu(), reason="these need a machine without a GPU")
QUICK = {"method": "square", "max_queries": 5}


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    """Puts a program of that name first on the path."""

    def install(output, status=0):
        (program := tmp_path / "nvidia-smi").write_text(
            f"#!/bin/sh\necho '{output}'\nexit {status}"
        )
        program.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        gpu_detection.installed_gpu.cache_clear()

    yield install
    gpu_detection.installed_gpu.cache_clear()


@pytest.mark.parametrize(
    ("output", "status", "cause", "is_present"),
    [
        ("No devices were found", 6, "no GPU was found", False),
        ("GPU 0: NVIDIA T4 (UUID: GPU-1)", 0, r"cannot use the NVIDIA T4.*\[gpu\]", True),
        ("Driver/library version mismatch", 18, "driver does not answer.*mismatch", True),
    ],
)
def test_gpu_fails_with_the_cause_and_auto_tells_of_a_card(
    output, status, cause, is_present, nvidia_smi, target
):
    nvidia_smi(output, status)
    for call in (attack, audit):
        with pytest.raises(InputError, match=f"--device=gpu: .*{cause}"):
            call(target, random_images(1), device="gpu")
    if is_present:
        with pytest.warns(UserWarning, match=f"gpu_unused.*{cause}"):
            assert attack(target, random_images(3), **QUICK).summary["reliable"]
    quiet = attack(target, random_images(3), device="cpu" if is_present else "auto", **QUICK)
    assert "gpu_unused" not in str(quiet.summary["warnings"])


def test_a_hidden_gpu_does_not_count(nvidia_smi, target, monkeypatch):
    nvidia_smi("GPU 0: NVIDIA T4 (UUID: GPU-1)")
    card, sizes = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU"), set()
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind=None: [card])
    run = attack(lambda x: sizes.add(len(x)) or linear_logits(x), random_images(9), method="rgf")
    assert max(sizes) == 32
    assert "gpu" not in str(
        run.summary["warnings"] + attack(target, random_images(3), **QUICK).summary["warnings"]
    )
    with pytest.raises(InputError, match="set_visible_devices"):
        load_model(target, device="gpu")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    with pytest.raises(InputError, match="CUDA_VISIBLE_DEVICES"):
        load_model(target, device="gpu")


def test_a_target_that_would_stay_on_the_cpu_is_refused(target, monkeypatch):
    monkeypatch.setattr(gpu_detection, "other_library_has_gpu", lambda: True)
    with pytest.raises(InputError, match="would run on the CPU"):
        attack(target, random_images(1), device="gpu")


@pytest.mark.parametrize("command", ["attack", "audit", "rank"])
def test_a_command_says_where_each_model_runs(command, prgf, files):
    flags = command, *files.flags, "--max_queries=60", "--number_images=1"
    refused = prgf(*flags, "--device=gpu")
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    more = ["--methods=gfcs", "--seeds=2"] if command == "rank" else []
    said = prgf(*flags, *more, "--device=cpu").out
    for model in (files.target, files.surrogate):
        assert said.count(f"{model} runs on the CPU, in TensorFlow") == 1


def test_a_call_leaves_tensorflows_tf32_as_it_found_it(target):
    setting, seen = tf.config.experimental, set()
    setting.enable_tensor_float_32_execution(True)

    def model(images):
        seen.add(setting.tensor_float_32_execution_enabled())
        return linear_logits(images)

    attack(model, random_images(2), **QUICK)
    is_enabled = setting.tensor_float_32_execution_enabled()
    setting.enable_tensor_float_32_execution(False)
    assert (seen, is_enabled) == ({False}, True)


@given(st.integers(1, 600), st.integers(1, 700), st.booleans())
def test_a_batch_has_one_of_a_few_sizes(largest, rows, on_gpu):
    sizes = BatchSizes.with_few_sizes(largest, on_gpu)
    size, taken = sizes.next_batch(rows)
    assert size in sizes.allowed and len(sizes.allowed) <= (4 if on_gpu else 8)
    assert 0 < taken <= min(rows, size)
    assert 2 * taken > size or size == min(sizes.allowed)
    assert taken == largest or rows < largest


@pytest.mark.parametrize("method", ["square", "prgf_ga", "prgf_plus"])
def test_a_gpus_sizes_are_few_and_change_no_result(method, target, surrogate):
    images = dataset_from_arrays(random_images(40))
    job = job_for(target, [surrogate], images, Settings(method=method, epsilon=0.3, max_queries=80))
    executor = LocalExecutor(DeviceOptions(as_on_gpu=True))
    assert records(run_job(job, executor=executor)) == records(run_job(job))
    assert all(len(usage.sizes) <= 4 for usage in executor.usage.values())


def test_probes_are_drawn_only_as_there_is_room_for_them(target, monkeypatch):
    waiting, add = [], BatchQueue.add
    monkeypatch.setattr("prgf_tf.classifiers.batch_sizes._PROBE_BYTES", 100 * 2 * 4 * 192)
    monkeypatch.setattr(BatchQueue, "add", lambda q, p: add(q, p) or waiting.append(q.waiting_rows))
    model, settings = (
        load_model(linear_logits),
        {"method": "rgf", "epsilon": 0.01, "max_queries": 210},
    )
    tight = attack(model, random_images(30), **settings)
    assert max(waiting) < 100 + 50
    monkeypatch.undo()
    assert records(tight) == records(attack(model, random_images(30), **settings))


def test_a_method_without_probes_fills_a_gpus_batch_with_large_images():
    shape, seen = (224, 224, 3), []

    def model(images):
        seen.append(len(images))
        return np.tile([1.0, 0.0], (len(images), 1)) + images[:, 0, 0, :2] / 9

    images = dataset_from_arrays(random_images(64, shape=shape))
    settings = Settings(method="square", norm="linf", max_queries=2)
    job = job_for(load_model(model), [], images, settings, checks=False)
    run_job(job, executor=LocalExecutor(DeviceOptions(as_on_gpu=True)))
    assert seen.count(64) >= 3
