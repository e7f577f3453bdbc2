import json
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from prgf_tf.benchmarks import attacks, floor, own_time
from prgf_tf.benchmarks.pairs import Pair
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.device import DeviceOptions
from tests.helpers import random_images


def test_the_benchmark_times_each_way_of_prgf_plus(monkeypatch):
    monkeypatch.setattr(own_time, "_SIZES", {16: (1, 20)})
    monkeypatch.setattr(own_time, "_ROUNDS", 1)
    records = list(own_time.time_methods(None, 20, DeviceOptions()))
    assert len({(record["norm"], record["method"]) for record in records}) == 8
    assert all((r["against square"] == 1) == (r["method"] == "square") for r in records)


def test_the_benchmark_sets_each_attack_beside_the_floor(monkeypatch, target, surrogate):
    pair = Pair(target, surrogate, dataset_from_arrays(random_images(2)))
    monkeypatch.setattr(attacks, "load_pair", lambda *_: pair)
    for name in ("_TRIAL_SECONDS", "_SECONDS"):
        monkeypatch.setattr(floor, name, 0.01)
    records = list(attacks.time_attacks("close", Path(), None, 60, DeviceOptions(), 2))
    assert [record["method"] for record in records] == ["rgf", "prgf_ga", "prgf_plus", "square"]
    assert [record["gradients"] > 0 for record in records] == [False, True, True, False]
    assert all(r["lowest"] <= r["ours / floor"] <= r["highest"] for r in records)


def test_the_floor_keeps_its_batches_in_flight_together():
    meeting = threading.Barrier(2, timeout=60)  # breaks unless two calls overlap
    threads = set()
    floor.seconds_a_call(lambda: (meeting.wait(), threads.add(threading.get_ident())), 0, 2)
    assert len(threads) == 2


@pytest.mark.parametrize("fastest", [(64, 2, False), (16, 3, False), (64, 1, True)])
def test_the_floor_takes_its_fastest_setting(monkeypatch, target, fastest):
    monkeypatch.setattr(floor.Floor, "_time", lambda _, setting, __: 1 + (setting != fastest))
    assert floor.Floor(target, False, floor.Setting(64, 2, False)).setting == fastest


def test_a_steady_drift_does_not_move_the_ratio_to_the_floor(monkeypatch):
    slowness = iter(range(1, 8))

    def time_job(*_):
        return attacks.Timing(1.5 * 100 * next(slowness), passes=100, gradients=0, fooled=0)

    monkeypatch.setattr(attacks, "time_job", time_job)
    forward = SimpleNamespace(seconds_an_image=lambda _: next(slowness))
    timings, floors = attacks._alternate(SimpleNamespace(surrogates=[]), None, (forward, None), 3)
    assert [t.seconds / f for t, f in zip(timings, floors, strict=True)] == [1.5] * 3


def test_one_variable_names_the_reference_folder(prgf, monkeypatch):
    monkeypatch.setenv("PRGF_REFERENCE_DIR", "elsewhere")
    outcome = prgf("benchmark", "--cases=close")
    assert outcome.status == 2
    assert "elsewhere has no benchmark images" in outcome.err


def test_the_benchmark_reports_each_client(prgf):
    assert prgf("benchmark", "--cases=serving", "--output=figures.json").status == 0
    figures = json.loads(Path("figures.json").read_text())["serving"]
    assert [row["client"] for row in figures] == ["requests and json", "REST", "gRPC"]
