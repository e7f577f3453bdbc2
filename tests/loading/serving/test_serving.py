import os
import random
import time

import numpy as np
import pytest
import tensorflow as tf
import trustme

from prgf_tf import InputError, LoadOptions, RunError, attack, evaluate, load_model
from prgf_tf.attacks.catalogue import METHODS
from prgf_tf.classifiers.loading.export import export
from prgf_tf.core.threats import THREATS
from tests import helpers
from tests.helpers import linear_logits, linear_model, random_images, read_results, records
from tests.loading.serving.servers import Refusal, serving

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(6)
BATCH = (IMAGES / 255).astype("f")


@pytest.fixture(params=["rest", "grpc"])
def protocol(request):
    return request.param


@pytest.fixture
def server(protocol, target, tmp_path):
    with serving(protocol, target, tmp_path) as backend:
        yield backend


def settings_of(method):
    return {
        "method": method,
        "norm": next(n for n in ("l2", *THREATS) if METHODS[method].supports(THREATS[n])),
        "max_queries": 110,
    }


def assert_same_results(served, local, surrogate, images, methods):
    for method in methods:
        options = {"surrogates": surrogate, "trace": True, **settings_of(method)}
        assert records(attack(served, images, **options)) == records(
            attack(local, images, **options)
        )


def refuse(status, message="no"):
    def before(_):
        raise Refusal(status, message)

    return before


def test_every_method_gives_the_local_results_over_few_connections(server, target, surrogate):
    assert_same_results(load_model(server.address), target, surrogate, IMAGES[:2], METHODS)
    assert len(server.peers) <= 4 < len(server.requests)


@pytest.mark.skipif(
    "PRGF_TEST_SERVER" not in os.environ, reason="set PRGF_TEST_SERVER; see BUILD_NOTES.md"
)
def test_a_real_server():
    """It serves the export of the parity target."""
    parity = helpers.FIXTURES / "parity"
    local, surrogate = (load_model(parity / f"{name}.keras") for name in ("target", "surrogate"))
    images = random_images(2, shape=(112, 112, 3))
    for address in os.environ["PRGF_TEST_SERVER"].split(","):
        served = load_model(address, options=LoadOptions(max_request_mb=2))
        assert served.network.details()["model_version"] is not None
        np.testing.assert_allclose(
            served.logits(images / 255), local.logits(images / 255), atol=1e-4
        )
        for method in METHODS:  # another build of TensorFlow may differ in the last bits
            run = attack(served, images, surrogates=surrogate, **settings_of(method))
            predictions = local.logits([r.adversarial for r in run.results]).argmax(axis=1)
            assert predictions.tolist() == [result.prediction for result in run.results]
        with pytest.raises(InputError, match="not found"):
            load_model(f"{address}-absent")


def test_one_request_in_five_failing_changes_only_the_total(server, target):
    rng = random.Random(0)

    def flaky(_):
        if rng.random() < 0.2:
            raise Refusal(rng.choice([429, 503, 504, "drop"]), "try again")

    server.before = flaky
    served, local = (
        attack(model, IMAGES, method="rgf", batch_size=8) for model in (server.address, target)
    )
    assert records(served) == records(local)
    assert served.summary["total_queries"] == server.images > local.summary["total_queries"] + 20


def test_a_time_out_is_retried(server):
    model = load_model(server.address, options=LoadOptions(timeout=1))
    model.logits(BATCH)
    waits, server.requests = [2], []
    server.before = lambda _: time.sleep(waits.pop() if waits else 0)
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-4)
    assert len(server.requests) >= 2


@pytest.mark.parametrize(("status", "requests"), [(400, 1), (500, 1), (503, 3)])
def test_only_passing_faults_are_retried_and_not_for_ever(server, status, requests):
    server.before = refuse(status, "the reason")
    with pytest.raises(RunError, match="the reason"):
        load_model(server.address, options=LoadOptions(retries=2)).logits(BATCH)
    assert len(server.requests) == requests


@pytest.mark.parametrize(
    ("status", "message"),
    [
        (400, "Task size {} is larger than maximum input batch size 5"),
        (413, "message larger than max"),
        (429, "OOM when allocating tensor with shape[{},8,8,3]"),
    ],
)
def test_requests_shrink_when_the_server_says_so(server, target, status, message):
    server.before = lambda n: n > 5 and refuse(status, message.format(n))(n)
    served, local = (attack(model, IMAGES, method="rgf") for model in (server.address, target))
    assert records(served) == records(local)
    assert sum(count > 5 for _, count in server.requests) <= 8


def test_the_size_limit_and_the_rate_limit(server):
    model = load_model(server.address, options=LoadOptions(max_request_mb=0.003, max_qps=100))
    started = time.monotonic()
    model.logits(np.tile(BATCH, (8, 1, 1, 1)))
    assert server.images <= 100 * (time.monotonic() - started)
    assert max(count for _, count in server.requests) * BATCH[0].nbytes <= 3000


def test_the_version_is_pinned_and_recorded(server):
    server.keeps_only_the_newest = False
    model = load_model(server.address)
    export(load_model(linear_model(seed=9)), server.folder)
    assert attack(model, IMAGES, method="rgf").summary["settings"]["model_version"] == 1
    assert {version for version, _ in server.requests} == {1}
    server.labels = {"stable": 1}
    for suffix, version in (("", 2), ("/versions/1", 1), ("/labels/stable", 1)):
        assert load_model(server.address + suffix).network.details()["model_version"] == version
    with pytest.raises(InputError, match="not found"):
        load_model(f"{server.address}/versions/7")


@pytest.mark.parametrize("input_type", ["uint8", "png"])
def test_eight_bit_inputs(protocol, target, surrogate, tmp_path, input_type):
    with serving(protocol, target, tmp_path, input_type) as server:
        run = attack(server.address, IMAGES, surrogates=surrogate, method="prgf_ga", epsilon=1.5)
    assert "8 bits" in run.summary["warnings"][0]
    assert run.summary["successes"] == run.summary["png_successes"] == len(IMAGES)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: s[:-1], "wrong count"),
        (lambda s: s[:, :3], "wrong shape"),
        (lambda s: s[:, :, None] * s[:, None], "wrong shape"),
    ],
)
def test_a_malformed_reply_is_an_error_that_says_so(server, damage, message):
    server.after = lambda outputs: {"logits": damage(outputs["logits"])}
    with pytest.raises(RunError, match=message):
        load_model(server.address).logits(BATCH)


def test_a_reply_that_is_not_json(target, tmp_path):
    with serving("rest", target, tmp_path) as server, pytest.raises(RunError, match="not JSON"):
        server.raw_reply = "<html>Log in</html>"
        load_model(server.address).logits(BATCH)


def test_nan_replies_are_errors_and_never_pass_the_gate(server, prgf, files, tmp_path):
    server.after = lambda outputs: {"logits": outputs["logits"] * np.float32("nan")}
    flags = f"--model={server.address}", "--method=rgf", "--fail_above=1", "--output_dir=out"
    assert prgf("attack", *files.flags, *flags).status == 3
    assert {result["status"] for result in read_results(tmp_path / "out")} == {"error"}


def save_signatures(folder, target, **signatures):
    spec = [tf.TensorSpec([None, 8, 8, 3], name="x")]
    functions = {
        name: tf.function(lambda x, outputs=outputs: outputs(target.symbolic_scores(x)), spec)
        for name, outputs in signatures.items()
    }
    tf.saved_model.save(tf.Module(), str(folder / "served" / "1"), functions)


def test_ambiguous_or_useless_outputs(protocol, target, tmp_path):
    save_signatures(
        tmp_path,
        target,
        both=lambda z: {"logits": z, "probabilities": tf.nn.softmax(z)},
        table=lambda z: {"table": tf.argsort(z)},
    )
    with serving(protocol, None, tmp_path) as server:
        for signature, message in (
            (None, "both, table.*--signature"),
            ("table", "neither the classes' scores nor one class"),
            ("both", "logits.*probabilities.*--output_name"),
        ):
            with pytest.raises(InputError, match=message):
                load_model(server.address, signature=signature).logits(BATCH)
        chosen = load_model(server.address, signature="both", output_name="probabilities")
        expected = np.log(helpers.softmax(linear_logits(BATCH)))
        np.testing.assert_allclose(chosen.logits(BATCH), expected, atol=1e-3)


def test_tls_and_a_token_that_is_never_shown(protocol, target, prgf, files, tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "token").write_text("s3cret-right\n")
    monkeypatch.setenv("TOKEN", "s3cret-wrong")
    with serving(
        protocol, target, tmp_path, certificate=authority.issue_cert("127.0.0.1")
    ) as server:
        server.token = "s3cret-right"
        command = "attack", *files.flags, f"--model={server.address}", "--output_dir=out"
        untrusted = prgf(*command, "--token_file=token")
        refused = prgf(*command, "--ca_cert=ca.pem", "--token_env=TOKEN")
        accepted = prgf(*command, "--ca_cert=ca.pem", "--token_file=token")
    assert (untrusted.status, refused.status, accepted.status) == (2, 2, 0)
    assert "not trusted" in untrusted.err
    assert "access is refused" in refused.err
    written = b"".join(
        path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()
    )
    assert "s3cret" not in f"{untrusted}{refused}{accepted}{written}"


def test_redirects_are_not_followed(target, tmp_path):
    with serving("rest", target, tmp_path) as server, serving("rest", None, tmp_path) as other:
        server.before = refuse(307, f"{other.address}:predict")
        with pytest.raises(RunError, match="redirects are not followed"):
            load_model(server.address).logits(BATCH)
        assert not other.requests


def test_a_server_that_goes_away_costs_no_result_and_makes_no_failure(
    server, prgf, files, tmp_path
):
    saved = tmp_path / "out" / "results.jsonl"
    server.before = lambda _: saved.exists() and saved.stat().st_size and server.stop()
    flags = f"--model={server.address}", "--method=rgf", "--retries=1", "--output_dir=out"
    outcome = prgf("attack", *files.flags, *flags, "--epsilon=2", "--fail_above=1")
    assert outcome.status == 1
    assert "is unavailable after 2 tries" in outcome.err
    assert {result["status"] for result in read_results(saved.parent)} == {"success"}


@helpers.needs_shared
def test_the_close_pair_served_and_with_uint8_input(protocol, tmp_path):
    local, surrogate = (load_model(helpers.CIFAR_MODELS / f"resnet{n}.keras") for n in (56, 20))
    options = {"surrogates": surrogate, "method": "prgf_ga", "number_images": 4}
    with serving(protocol, local, tmp_path) as server:
        served = evaluate(server.address, helpers.CIFAR_IMAGES, **options)
        assert records(served) == records(evaluate(local, helpers.CIFAR_IMAGES, **options))
        export(local, server.folder, input_type="uint8")
        assert (
            evaluate(server.address, helpers.CIFAR_IMAGES, **options).summary["success_rate"] == 1
        )
