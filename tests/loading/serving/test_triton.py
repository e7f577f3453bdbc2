"""Against a real Triton. `make triton` installs it in an environment of its own, and runs these."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks import serving, triton
from benchmarks.triton_server import VARIABLE, running_triton
from prgf_tf import InputError, LoadOptions, RunError, attack, audit, evaluate, load_model
from tests.helpers import linear_logits, linear_weights, random_images, records, write_images

pytestmark = [
    pytest.mark.skipif(VARIABLE not in os.environ, reason="run by `make triton`"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
IMAGES = random_images(7)
BATCH = (IMAGES / 255).astype("f")
PROTOCOLS = pytest.mark.parametrize("protocol", ["http", "grpc"])


class Repository:
    def __init__(self, folder, server):
        self.folder, self.server = folder, server

    def add(self, name, kind="FP32", dims=(8, 8, 3), batch=4, scores="FP32 dims: [5]", more=""):
        if (self.folder / name).exists():
            return
        (self.folder / name).mkdir()
        (self.folder / name / "labels.txt").write_text("ant\nbee\ncat: tabby\ndog\neel\n")
        (self.folder / name / "config.pbtxt").write_text(
            f'backend: "python" max_batch_size: {batch} {more} '
            f'input {{ name: "images" data_type: TYPE_{kind} dims: {list(dims)} }} '
            f'output {{ name: "scores" data_type: TYPE_{scores} }}'
        )
        self.publish(name, 1, shape=(8, 8, 1 if tuple(dims) in ((1, 8, 8), (8, 8)) else 3))

    def publish(self, name, version, seed=0, shape=(8, 8, 3)):
        (folder := self.folder / name / str(version)).mkdir()
        shutil.copy(Path(__file__).with_name("triton_model.py"), folder / "model.py")
        np.save(folder / "weights.npy", linear_weights(seed, shape))
        self.server.load(name)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    with running_triton(folder := tmp_path_factory.mktemp("triton")) as server:
        repository = Repository(folder, server)
        repository.add("plain")
        yield repository


def local(images):
    return linear_logits(images).astype("f")


@PROTOCOLS
@pytest.mark.parametrize(
    ("kind", "dims", "batch", "scores"),
    [
        ("FP32", [3, 8, 8], 4, [5]),
        ("FP16", [8, 8, 3], 4, [5]),
        ("UINT8", [8, 8, 3], 4, [5]),
        ("INT8", [8, 8, 3], 4, [5]),
        ("STRING", [1], 4, [5]),
        ("UINT8", [-1], 4, [5]),
        # Without a batch axis of Triton's own:
        ("FP32", [-1, 8, 8, 3], 0, [-1, 5]),
        ("FP32", [1, 3, 8, 8], 0, [5]),
        ("FP32", [3, 8, 8], 0, [5, 1, 1]),
        ("FP32", [3, -1, -1], 0, [1, 5]),
        ("UINT8", [-1, -1, 3], 0, [5]),
        ("FP32", [1, 8, 8], 0, [5]),
        ("FP32", [8, 8], 0, [5]),
        ("STRING", [1], 0, [5]),
        ("STRING", [-1], 0, [5]),
        ("UINT8", [-1], 0, [5]),
    ],
)
def test_each_form_of_input_gives_the_models_scores(models, protocol, kind, dims, batch, scores):
    name = "_".join(map(str, [kind, *dims, batch]))
    models.add(name, kind, dims, batch, f"FP32 dims: {scores}")
    images = BATCH[..., :1] if dims in ([1, 8, 8], [8, 8]) else BATCH
    images = images * (np.arange(7) > 0)[:, None, None, None]  # black gives a shorter file
    served = load_model(models.server.address(protocol, name), image_size=8)
    np.testing.assert_allclose(
        served.logits(images), linear_logits(images), atol=0.02 if kind == "FP16" else 1e-5
    )


@PROTOCOLS
def test_int8_is_attacked_as_8_bit_input_and_refuses_a_range_that_it_cannot_hold(models, protocol):
    models.add("signed", "INT8")
    address, labels = models.server.address(protocol, "signed"), local(BATCH).argmax(axis=1)
    summary = attack(address, IMAGES, labels, method="square", norm="linf", epsilon=0.06).summary
    assert (summary["reliable"], summary["png_successes"]) == (True, 7)
    with pytest.raises(InputError, match="int8, which cannot hold the values from 0 to 255"):
        load_model(address, input_range=(0, 255))


@PROTOCOLS
def test_an_optional_input_is_left_out_unless_a_card_gives_it(models, protocol):
    gain = 'input { name: "gain" data_type: TYPE_FP32 dims: [1] optional: %s }'
    models.add("optional", more=gain % "true")
    models.add("required", more=gain % "false")
    optional, required = (models.server.address(protocol, n) for n in ("optional", "required"))
    np.testing.assert_array_equal(load_model(optional).logits(BATCH), local(BATCH))
    for address in (optional, required):
        doubled = load_model(address, other_inputs={"gain": 2}).logits(BATCH)
        np.testing.assert_array_equal(doubled, 2 * local(BATCH))
    with pytest.raises(InputError, match="needs a value for gain"):
        load_model(required)


@PROTOCOLS
@pytest.mark.parametrize("batch", [0, 4])
def test_the_classification_extension_tells_the_class_names(models, protocol, batch):
    models.add(f"named{batch}", batch=batch, scores='FP32 dims: [5] label_filename: "labels.txt"')
    served = load_model(models.server.address(protocol, f"named{batch}"))
    np.testing.assert_array_equal(served.logits(BATCH), local(BATCH))
    assert served.card.class_names == ("ant", "bee", "cat: tabby", "dog", "eel")


@PROTOCOLS
@pytest.mark.parametrize(("listed", "batch"), [(3, 4), (3, 0), (1, 4)])
def test_a_reply_in_the_extensions_form_is_a_top_k_list(models, protocol, listed, batch):
    models.add(name := f"best{listed}{batch}", batch=batch, scores=f"STRING dims: [{listed}]")
    served = load_model(models.server.address(protocol, name), num_classes=5)
    logits, expected = served.logits(BATCH), local(BATCH)
    np.testing.assert_array_equal(logits.argsort()[:, -listed:], expected.argsort()[:, -listed:])
    if listed > 1:
        np.testing.assert_allclose(np.sort(logits)[:, 2:], np.sort(expected)[:, 2:], atol=1e-5)


@PROTOCOLS
def test_a_version_that_is_replaced_during_a_run_stops_it_and_can_be_finished(
    models, protocol, tmp_path, monkeypatch
):
    models.add(name := f"replaced_{protocol}")
    address, images = models.server.address(protocol, name), write_images(tmp_path / "images")
    options = {"method": "rgf", "epsilon": 0.4, "max_queries": 400}
    served = load_model(address, options=LoadOptions(retries=1))
    call = served.network.call

    def replacing(batch):
        is_begun = (tmp_path / "out" / "results.jsonl").exists()
        if is_begun and not (models.folder / name / "2").exists():
            models.publish(name, 2, seed=1)
        return call(batch)

    monkeypatch.setattr(served.network, "call", replacing)
    with pytest.raises(RunError, match="no longer has version 1.*/versions/1"):
        evaluate(served, images, output_dir=tmp_path / "out", **options)
    with pytest.raises(InputError, match="has version 2, and no version 1"):
        load_model(f"{address}/versions/1", options=LoadOptions(retries=1))
    with (models.folder / name / "config.pbtxt").open("a") as config:
        config.write(" version_policy { all {} }")
    models.server.load(name)
    finished = evaluate(f"{address}/versions/1", images, output_dir=tmp_path / "out", **options)
    unbroken = evaluate(local, images, output_dir=tmp_path / "local", **options)
    assert records(finished) == records(unbroken)


@PROTOCOLS
def test_attacks_and_a_whole_audit_equal_the_local_ones(models, protocol, surrogate):
    served = load_model(models.server.address(protocol, "plain"))
    options = {"surrogates": surrogate, "max_queries": 200}
    theirs, ours = (attack(m, IMAGES, method="prgf_ga", **options) for m in (served, local))
    assert records(theirs) == records(ours)
    assert theirs.summary["total_queries"] == ours.summary["total_queries"]  # none was refused
    theirs, ours = (
        audit(model, IMAGES, epsilons=[0.005, 0.05], white_box=False, **options)
        for model in (served, local)
    )
    assert theirs.results == ours.results
    assert theirs.summary["curve"] == ours.summary["curve"]
    assert theirs.summary["reliable"]
    assert (
        0
        == theirs.summary["curve"][1]["robust_accuracy"]
        < theirs.summary["curve"][0]["robust_accuracy"]
    )


@PROTOCOLS
def test_a_wrong_name_or_port_is_named(models, protocol):
    with pytest.raises(InputError, match="unknown model: 'absent'"):
        load_model(models.server.address(protocol, "absent"), options=LoadOptions(retries=0))
    swapped = type(models.server)(*reversed(models.server)).address(protocol, "plain")
    with pytest.raises((InputError, RunError), match="gRPC"):
        load_model(swapped, options=LoadOptions(retries=0))


def test_the_benchmark_times_both_clients(monkeypatch):
    for module in (serving, triton):
        monkeypatch.setattr(module, "SECONDS", 0)
    found = list(triton.time_triton(rounds=1))
    assert [row["protocol"] for row in found] == ["http", "grpc"]
    assert all(row["our queries a second"] and row["tritonclient's"] for row in found)
