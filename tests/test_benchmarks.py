import itertools
import json
import multiprocessing
import subprocess
import sys
import threading
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil
import pytest

from benchmarks import attacks, audits, command, early_stops, floor, own_time, priors, white_box
from benchmarks.pairs import job_on_pair
from benchmarks.turns import paused_process
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.main import run_main
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.attacking import run_job
from tests import contenders
from tests.helpers import (
    ROOT,
    SHARED,
    linear_logits,
    linear_model,
    linear_weights,
    needs_shared,
    random_images,
    run_process,
    smallest_radii,
    write_images,
)


def test_the_benchmark_times_each_way_of_prgf_plus(monkeypatch):
    monkeypatch.setattr(
        own_time, "_WORKLOADS", [own_time._MethodWorkload(side=16, images=1, queries=20)]
    )
    monkeypatch.setattr(own_time, "_ROUNDS", 1)
    records = list(own_time.time_methods(None, 20, DeviceOptions()))
    assert len({(record["norm"], record["method"]) for record in records}) == 8
    assert all((r["against square"] == 1) == (r["method"] == "square") for r in records)


def test_the_benchmark_sets_each_attack_beside_the_floor():
    records = list(attacks.time_attacks("close", contenders.linear_pair, 60, DeviceOptions(), 1))
    assert [record["method"] for record in records] == ["rgf", "prgf_ga", "prgf_plus", "square"]
    assert [record["gradients"] > 0 for record in records] == [False, True, True, False]
    pair = contenders.linear_pair()
    for record in records:
        settings = Settings(method=record["method"], max_queries=60)
        queries = sum(result.queries for result in run_job(job_on_pair(pair, settings)).results)
        assert queries < record["passes"] <= 2 * queries + 20  # clean images, PNGs and padding too
        assert record["ours / floor"] == pytest.approx(record["our s"] / record["floor s"])
    assert not multiprocessing.active_children()


def test_a_trial_attacks_its_own_images_once_and_says_how_far_they_are_from_being_fooled(tmp_path):
    write_images(tmp_path / "data" / "imagenet")
    (folder := tmp_path / "models" / "imagenet").mkdir(parents=True)
    linear_model().save(folder / "linear.keras")
    methods, settings = ("prgf_plus", "prgf_plus-transfer"), Settings(epsilon=1e-6, max_queries=1)
    trial = priors.SurrogateTrial("linear.keras", ["linear.keras"], range(2, 5), settings, methods)
    whole, lacking = priors.run_trial(trial, tmp_path, None, 1, DeviceOptions())
    ranked = np.sort(linear_logits(random_images(6)[2:5] / 255))
    assert (whole["attacked"], whole["fooled"]) == (3, 0)
    assert whole["logits short"] == pytest.approx(np.mean(ranked[:, -1] - ranked[:, -2]), 1e-3)
    assert lacking["gradients an image"] < whole["gradients an image"]
    assert next(priors.run_trial(trial, tmp_path, 4, 1, DeviceOptions()))["attacked"] == 4


@needs_shared
def test_the_smallest_epsilon_is_level_with_foolboxs(monkeypatch):
    task = white_box._WhiteBoxTask("cifar10/resnet20", "cifar10", 3, "l2", 0.5)
    monkeypatch.setattr(white_box, "_FOOLBOX_TASKS", [task])
    monkeypatch.setattr(white_box, "_FOOLBOX_STEPS", 100)
    (record,) = white_box.compare_with_foolbox(SHARED, None, DeviceOptions())
    assert -10 < record["% above"] < 2


def test_an_audit_is_measured_from_its_start_to_its_report(tmp_path):
    np.savez(tmp_path / "images.npz", images=random_images(6))
    request = audits.AuditRequest(linear_model(), tmp_path / "images.npz", 4, audits.WHITE_BOX_ONLY)
    found = audits.measure_audit(request, DeviceOptions())
    assert (found.audit.summary["images"], found.audit.evaluations) == (4, ("white_box",))
    assert 0 < found.forecasts[0, 0] <= found.forecasts[-1, 0] < found.seconds
    assert 0.9 * psutil.Process().memory_info().rss / 2**20 < found.peak_megabytes < 2**16


def test_a_forecast_is_judged_from_a_tenth_of_the_time_on():
    forecasts = np.array([[5, 900], [10, 45], [50, 70], [90, 10]])
    judged = audits.MeasuredAudit(None, 100, 0, 0, forecasts).forecast_columns()
    assert list(judged.values()) == pytest.approx([0.5, 0.55, 1.2])


def test_the_stopped_audits_are_held_against_the_true_distances():
    images, weights = random_images(20) / 255, linear_weights()
    _, radii = early_stops._true_labels_and_distances(images, weights)
    assert radii == pytest.approx(smallest_radii(images, "linf"), rel=1e-5)


class FakeProcess:
    """Its turns count as 0.2 s, and it finishes only whole batches."""

    def __init__(self, seconds_an_image=1.0, batch=1):
        self.seconds, self._work = 0.0, 0.0
        self._pace, self._batch = seconds_an_image, batch

    def take_turn(self, slowness=1):
        self.seconds += 0.2
        self._work += 0.2 / slowness

    def images_done(self):
        return round(self._work / self._pace) // self._batch * self._batch

    def call(self, task, in_turn_with=(), own_turns=1):
        if task is floor.Floor.images_done:
            return self.images_done()
        work, slowness_of_turns = task
        for slowness in slowness_of_turns:
            for each in (self, *in_turn_with):
                each.take_turn(slowness)
        return work


@pytest.mark.parametrize("gradients", [0, 50])
def test_a_timing_gives_the_true_ratio_at_any_speed_of_the_machine(gradients):
    """The attack takes 3 s at full speed, of which the models take 2."""
    ours = FakeProcess()
    floors = [FakeProcess(0.002)]
    if gradients:
        floors.append(FakeProcess(0.01))
    work = attacks.ModelWork(1000 - 5 * gradients, gradients)
    for turns in ([1] * 15, [2] * 30, [1] * 5 + [4] * 40):
        timing = attacks._time_attack(ours, (work, turns), floors)
        assert timing.seconds == pytest.approx(0.2 * len(turns))
        assert timing.seconds / timing.floor_seconds == pytest.approx(1.5)
        assert timing.relative_cost_per_pass == pytest.approx(3 / work.passes / 0.002)


def test_an_attack_shorter_than_a_batch_waits_for_the_floor():
    timing = attacks._time_attack(
        FakeProcess(), (attacks.ModelWork(10, 0), [1]), [FakeProcess(0.01, batch=100)]
    )
    assert (timing.seconds, timing.floor_seconds) == pytest.approx((0.2, 0.1))


def test_the_floor_keeps_its_batches_in_flight_together():
    meeting = threading.Barrier(2, timeout=60)  # breaks unless two calls overlap
    threads = set()
    floor.seconds_per_call(lambda: (meeting.wait(), threads.add(threading.get_ident())), 0, 2)
    assert len(threads) == 2


@pytest.mark.parametrize("fastest", [(64, 2, False), (16, 3, False), (64, 1, True)])
def test_the_floor_takes_its_fastest_setting(monkeypatch, target, fastest):
    monkeypatch.setattr(floor.Floor, "_time_trial", lambda _, setting: 1 + (setting != fastest))
    assert floor.Floor(target, False, floor.FloorSetting(64, 3, False)).setting == fastest


def test_one_lucky_trial_does_not_choose_the_floors_setting(monkeypatch, target):
    fastest, lucky = floor.FloorSetting(32, 2, False), floor.FloorSetting(16, 1, False)
    luck = iter([0.5])
    seconds = {fastest: lambda: 1, lucky: lambda: next(luck, 2)}
    monkeypatch.setattr(
        floor.Floor, "_time_trial", lambda _, each: seconds.get(each, lambda: 1.5)()
    )
    assert floor.Floor(target, False, floor.FloorSetting(64, 2, False)).setting == fastest


def test_paused_processes_never_run_together():
    with paused_process(contenders.Ticker) as first, paused_process(contenders.Ticker) as second:
        ours = first.call(contenders.Ticker.after_three_pauses, in_turn_with=[second])
        theirs = second.call(contenders.Ticker.so_far)
    ticks = sorted([(at, "ours") for at in ours] + [(at, "theirs") for at in theirs])
    turns = [who for who, _ in itertools.groupby(who for _, who in ticks)]
    # Side by side, they would change places at nearly every tick.
    assert 6 <= len(turns) < len(ticks) / 10


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (partial(DeviceOptions, batch_size=0), InputError, "--batch_size=0"),
        (partial(int, "one"), RunError, "the benchmark failed: ValueError"),
        (partial(sys.exit, 9), RunError, "a process of the benchmark died"),
    ],
)
def test_a_paused_process_that_fails_gives_a_clear_error(build, error, message):
    with pytest.raises(error, match=message), paused_process(build):
        pass
    assert not multiprocessing.active_children()


def test_a_paused_process_that_dies_between_turns_gives_a_clear_error():
    with paused_process(dict) as doomed:
        (process,) = multiprocessing.active_children()
        process.kill()
        process.join()
        for step in (doomed.take_turn, partial(doomed.call, len)):
            with pytest.raises(RunError, match="a process of the benchmark died"):
                step()


def test_a_killed_benchmark_leaves_no_suspended_process():
    program = (
        "from benchmarks.turns import paused_process\n"
        "with paused_process(dict): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command, root = [sys.executable, "-c", program], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=root, start_new_session=True, **pipes) as parent:
        assert parent.stdout.readline()
        children = psutil.Process(parent.pid).children()
        while not any(child.status() == psutil.STATUS_STOPPED for child in children):
            time.sleep(0.01)  # the signal is on its way
        parent.kill()
        parent.communicate(timeout=60)  # its output stays open while any child lives


def test_one_variable_names_the_reference_folder(capsys, monkeypatch):
    monkeypatch.setenv("PRGF_REFERENCE_DIR", "elsewhere")
    assert run_main(command.main, ["--cases=close"]) == 2
    assert "elsewhere has no benchmark images" in capsys.readouterr().err


def test_the_benchmark_reports_each_client(tmp_path):
    output = tmp_path / "figures.json"
    script = ROOT / "scripts" / "benchmark.py"
    process = run_process([sys.executable, script, "--cases=serving", f"--output={output}"])
    assert process.returncode == 0, process.stderr
    figures = json.loads(output.read_text())["serving"]
    assert [row["client"] for row in figures] == ["requests and json", "REST", "gRPC"]


def test_the_installed_command_describes_the_machine_and_points_to_the_other_cases(prgf):
    assert f"tensorflow {version('tensorflow')}" in " ".join(
        prgf("benchmark", "--cases=machine").out.split()
    )
    refusal = prgf("benchmark", "--cases=leaders")
    assert (refusal.status, "scripts/benchmark.py" in refusal.err) == (2, True)
