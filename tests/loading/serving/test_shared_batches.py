"""A server batches our requests with other clients', so it gets only what it declares."""

import contextlib
import json

import numpy as np
import pytest

from prgf_tf import audit, load_model
from tests.helpers import checked, failed, linear_logits, random_images
from tests.loading.serving.scripted import description, scripted

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
IMAGES = random_images(12)
LABELS = linear_logits(IMAGES / 255).argmax(axis=1)


@contextlib.contextmanager
def recording(scores_of=linear_logits):
    def answer(request):
        if not request.body:
            return 200, description(request.path)
        batches.append(np.array(json.loads(request.body)["instances"]))
        return 200, {"predictions": scores_of(batches[-1]).tolist()}

    batches = []
    with scripted(answer) as host:
        yield f"http://{host}/v1/models/m", batches


def assert_well_formed(batches, high=1):
    assert {batch.shape[1:] for batch in batches} == {(8, 8, 3)}
    values = np.concatenate(batches)
    assert (values.min(), values.max()) == (0, high)


@pytest.mark.parametrize(
    ("labels", "threat"),
    [(None, "linf"), (np.where(np.arange(12) < 5, (LABELS + 1) % 5, LABELS), "l2")],
    ids=["no labels", "labels that suggest a wrong range"],
)
def test_a_whole_audit_sends_only_images_of_the_declared_form(labels, threat):
    with recording() as (address, batches):
        found = audit(address, IMAGES, labels, threat=threat, max_queries=60, progress=False)
    assert found.summary["total_queries"] == sum(map(len, batches)) > 500
    assert_well_formed(batches)


def test_scores_that_look_like_sigmoids_are_doubted_without_outsized_input():
    with recording(lambda x: 1 / (1 + np.exp(-linear_logits(x)))) as (address, batches):
        assert "multi_label" in failed(checked(address, IMAGES))
    assert_well_formed(batches)


def test_the_scores_of_a_tagger_are_examined_without_outsized_input():
    with recording() as (address, batches):
        assert load_model(address, multi_label=True).is_multi_label
    assert 0 <= np.concatenate(batches).min() < np.concatenate(batches).max() <= 1


def test_a_server_that_wants_larger_values_is_doubted_until_a_card_states_them(tmp_path):
    with recording(lambda x: linear_logits(x / 255)) as (address, batches):
        assert "input_range = [0, 255]" in failed(checked(address, IMAGES))["input_range"]
        assert_well_formed(batches)
        (card := tmp_path / "card.toml").write_text(f'source = "{address}"\ninput_range = [0, 255]')
        assert not checked(card, IMAGES)
        assert_well_formed(batches, 255)


def test_a_wrong_channel_order_is_still_found():
    with recording(lambda x: linear_logits(x[..., ::-1])) as (address, batches):
        images = random_images(24)
        found = checked(address, images, linear_logits(images / 255).argmax(axis=1))
    assert 'channel_order = "bgr"' in failed(found)["input_range"]
    assert_well_formed(batches)
