"""An audit has a fair figure whenever it stops. Time here is the target's count of evaluations."""

import json
import math
from collections import Counter
from datetime import timedelta

import numpy as np
import pytest
from scipy.stats import binomtest

from prgf_tf import InputError, audit, load_model
from prgf_tf.core.clock import Clock
from prgf_tf.data.dataset import Entry
from prgf_tf.data.sampling import stratified_order
from prgf_tf.engine.recording import Recording
from prgf_tf.results.audit.audit import read_audit
from prgf_tf.results.statistics import wilson_interval
from prgf_tf.workflows.auditing import loop, progress
from prgf_tf.workflows.auditing.cost import Workload, seconds_done_and_left
from tests.audits.linear import EPSILON, curve, names
from tests.helpers import linear_logits, linear_model, random_images, smallest_radii

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

_IMAGES = 64 + random_images(40) // 2
IMAGES = _IMAGES[np.argsort(smallest_radii(_IMAGES / 255, "linf"))]  # from easy to hard
LABELS, RADII = linear_logits(IMAGES / 255).argmax(axis=1), smallest_radii(IMAGES / 255, "linf")
OPTIONS = {"epsilons": [EPSILON], "max_queries": 30}


def counting_clock(model, limit):
    """Each evaluation of the model takes this clock a second."""
    return Clock(limit, now=lambda: model.evaluations)


def test_each_stop_has_the_exact_figure_of_a_prefix_and_the_last_is_the_unbroken_one(tmp_path):
    model, stops = load_model(linear_model()), []
    unbroken = audit(model, IMAGES, LABELS, **OPTIONS, output_dir=tmp_path / "unbroken")
    while not stops or not stops[-1].summary["finished"]:
        clock = counting_clock(model, 1500)
        stops.append(
            audit(model, IMAGES, LABELS, **OPTIONS, output_dir=tmp_path / "a", time_limit=clock)
        )
        assert clock.elapsed < 1.1 * 1500
        assert read_audit(tmp_path / "a").results == stops[-1].results
        assert len(stops) < 16
    assert 0 < stops[0].summary["images"] < len(IMAGES)
    for found in stops:
        summary, covered = found.summary, [int(result.image) for result in found.results]
        assert sorted(result.place for result in found.results) == list(range(summary["images"]))
        assert curve(found) == [np.mean(RADII[covered] > EPSILON)]
        assert summary["reliable"]
        assert ("unfinished" in names(found)) != summary["finished"]
        assert summary["white_box_images"] == len(IMAGES) or not summary["black_box_images"]
    assert stops[-1].results == unbroken.results
    assert stops[-1].summary["curve"] == unbroken.summary["curve"]
    files = [{f.relative_to(d) for f in d.rglob("*") if f.is_file()} for d in tmp_path.iterdir()]
    assert files[0] == files[1]


@pytest.mark.parametrize("limit", [700, 900, 1100])
def test_a_slow_target_gets_batches_that_keep_the_limit(monkeypatch, limit):
    sizes = []

    def slow(images):
        sizes.append(len(images))
        return linear_logits(np.asarray(images))

    monkeypatch.setattr(loop, "measure_seconds_per_pass", lambda *_: sizes.clear() or 1.0)
    options = {"epsilons": [EPSILON / 8], "batch_size": 512, "checks": False}
    clock = counting_clock(model := load_model(slow), limit)
    assert not audit(model, IMAGES, LABELS, **options, time_limit=clock).summary["finished"]
    assert clock.elapsed < 1.1 * limit
    assert max(sizes) <= 0.02 * limit


def test_a_limit_that_ends_the_control_leaves_no_figure_and_passes_no_gate(prgf, files, tmp_path):
    flags = "--output_dir=out", "--time_limit=0.001s"
    assert prgf("audit", *files.flags, *flags).status == 0
    outcome = prgf("audit", *files.flags, *flags, "--min_robust_accuracy=0")
    assert (outcome.status, "no image is covered" in outcome.out) == (3, True)
    summary = read_audit(tmp_path / "out").summary
    assert (summary["images"], summary["reliable"], summary["finished"]) == (0, False, False)
    assert "has not finished its first image" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(("stop", "stop_after"), [(KeyboardInterrupt, 45), (SystemExit, 25)])
def test_the_folder_is_current_after_an_interrupt_or_a_kill(
    prgf, tmp_path, monkeypatch, stop, stop_after
):
    model, add, added = load_model(linear_model()), Recording.add, []
    whole = audit(model, IMAGES, LABELS, **OPTIONS, output_dir=tmp_path / "whole")

    def add_or_stop(recording, result):
        added.append(result)
        if len(added) == stop_after:
            raise stop  # nothing tidies up after SystemExit
        return add(recording, result)

    monkeypatch.setattr(Recording, "add", add_or_stop)
    monkeypatch.setattr(loop, "_SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(loop, "_MAX_SHARE_OF_TIME", math.inf)
    monkeypatch.setattr("prgf_tf.workflows.auditing.evaluation._MAX_IMAGES_TO_FILL_BATCHES", 4)
    with pytest.raises(stop):
        audit(model, IMAGES, LABELS, **OPTIONS, output_dir=tmp_path / "part")
    part = read_audit(tmp_path / "part")
    assert len(part.results) == part.summary["white_box_images"] > 0
    assert len(part.covered_by("black_box")) == part.summary["black_box_images"] < len(IMAGES)
    assert "The audit is not finished" in (tmp_path / "part" / "report.html").read_text()
    found = json.loads(prgf("compare", "whole", "part", "--json").out)
    assert found["images_compared"] == len(part.results)
    assert {each["difference"] for each in list(found["curve"][0].values())[1:]} == {0}
    assert prgf("report", "whole", "part").status == 0

    # A kill between the two files leaves more lines than the figures cover.
    (tmp_path / "part" / "images.jsonl").write_bytes((whole.folder / "images.jsonl").read_bytes())
    assert len(read_audit(tmp_path / "part").results) == len(part.results)


def test_a_gate_on_fewer_images_needs_the_intervals_lower_end(target):
    found = audit(target, IMAGES, LABELS, **OPTIONS, time_limit=counting_clock(target, 2500))
    (accuracy,), count = curve(found), found.summary["images"]
    low, _ = binomtest(round(accuracy * count), count).proportion_ci(method="wilson")
    assert count < len(IMAGES) and low > 0
    assert not found.reasons_to_block(0.99 * low)
    (reason,) = found.reasons_to_block(1.01 * low)
    assert f"only {count} of 40 images are covered" in reason
    (reason,) = found.reasons_to_block(min_black_box_accuracy=0)
    assert "have covered no image yet" in reason


def test_the_black_box_track_can_be_left_out_and_added_later(prgf, files, tmp_path):
    flags = *files.flags, "--epsilons=1/255", "--max_queries=30", "--output_dir=out"
    outcome = prgf("audit", *flags, "--noblack_box", "--min_robust_accuracy=0.1")
    assert (outcome.status, "not run" in outcome.out) == (0, True)
    alone = read_audit(tmp_path / "out")
    assert (alone.evaluations, alone.summary["finished"]) == (("white_box",), True)
    assert not (tmp_path / "out" / "black_box").exists()
    assert prgf("audit", *flags).status == 0
    both = read_audit(tmp_path / "out")
    assert curve(both) == curve(alone) <= curve(both, "black_box")


def test_without_a_gradient_the_black_box_track_cannot_be_left_out():
    for model, options in [(linear_logits, {}), (linear_model(), {"white_box": False})]:
        with pytest.raises(InputError, match="--noblack_box"):
            audit(model, IMAGES, black_box=False, **options)


def test_a_long_forecast_names_the_flags_that_shorten_it(prgf, files, monkeypatch):
    flags = *files.flags, "--epsilons=1/255", "--max_queries=5"
    short = prgf("audit", *flags, "--output_dir=short")
    assert ("--time_limit" in short.out, " s left" in short.err) == (False, True)
    monkeypatch.setattr(progress, "_LONG_AUDIT_SECONDS", 0)
    long = prgf("audit", *flags, "--output_dir=long").out
    assert [long.count(flag) for flag in ("--time_limit", "--noblack_box")] == [1, 1]
    assert "--time_limit" not in prgf("audit", *flags, "--output_dir=long", "--time_limit=1h").out


def entries(labels, folders):
    pairs = enumerate(zip(labels, folders, strict=True))
    return [Entry(f"{folder}/{index}", None, label) for index, (label, folder) in pairs]


def test_every_prefix_has_its_share_of_each_class_and_folder():
    labels = np.repeat(range(4), [60, 20, 12, 8]).tolist()
    given = entries(labels, ["day", "night"] * 50)
    order = stratified_order(given, 0)
    assert sorted(order, key=given.index) == given != order != stratified_order(given, 1)
    for count in range(1, 100):
        seen = Counter(entry.label for entry in order[:count])
        assert all(abs(seen[c] - count * labels.count(c) / 100) < 2 for c in range(4))
        assert abs(sum(e.name.startswith("day") for e in order[:count]) - count / 2) <= 2


@pytest.mark.parametrize("count", [5, 15, 60])
def test_a_prefix_of_sorted_images_covers_the_truth_as_often_as_its_interval_says(count):
    given = entries(np.repeat(range(3), [150, 40, 10]).tolist(), [""] * 200)
    robust, hits = {entry.name for entry in given[130:]}, []
    for seed in range(400):
        standing = sum(entry.name in robust for entry in stratified_order(given, seed)[:count])
        low, high = wilson_interval(standing, count)
        hits.append(low <= 0.35 <= high)
    assert np.mean(hits) >= 0.95


@pytest.mark.parametrize(
    ("limit", "seconds"),
    [("90s", 90), ("10m", 600), ("1.5H", 5400), ("1h 30min", 5400), ("45", 45), (2.5, 2.5)],
)
def test_times_are_read(limit, seconds):
    assert Clock(limit).limit == Clock(timedelta(seconds=seconds)).limit == seconds


@pytest.mark.parametrize("limit", ["", "soon", "10x", "-5m", "0s", "1:30", "5ms", 0, math.nan, [1]])
def test_other_times_are_refused(limit):
    with pytest.raises(InputError, match="--time_limit"):
        Clock(limit)


def test_a_tracks_first_slow_queries_do_not_upset_the_forecast():
    def left(spent, seconds):
        load = Workload(1000, 1, 50, spent_queries=spent, seconds=seconds, begun_images=32)
        return seconds_done_and_left([load], seconds_per_pass=0.001)[1]

    assert left(0, 0) == pytest.approx(50)
    assert left(32, 5) == pytest.approx(50, rel=0.05)  # the surrogates took those five seconds
    assert left(25_000, 100) == pytest.approx(100)  # by now the slower pace is the true one
