"""Votes, gates and neighbour searches, as people write them in PyTorch."""

import numpy as np
import pytest

from prgf_tf import audit
from tests.audits import deciders
from tests.audits.linear import IMAGES, curve

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
functional = torch.nn.functional
WEIGHTS, DECOY, GATE, NEIGHBOURS, CLASSES, VOTERS = (
    torch.tensor(np.array(getattr(deciders, name)))
    for name in ("WEIGHTS", "DECOY", "GATE", "NEIGHBOURS", "NEIGHBOUR_CLASSES", "VOTERS")
)


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function
        self.eval()

    def forward(self, images):
        return self.function(images.permute(0, 2, 3, 1).flatten(1) - 0.5)


def ballots(x):
    return torch.stack([(x @ each).max(1).indices for each in VOTERS], dim=1)


def counted_in_place(x):
    votes = torch.zeros(len(x), 5)
    for each in VOTERS:
        votes += functional.one_hot((x @ each).argmax(dim=1), 5)
    return votes


def neighbours(x):
    nearest = torch.cdist(x, NEIGHBOURS).topk(5, largest=False).indices
    return functional.one_hot(CLASSES[nearest], 5).float().mean(1)


def experts(x):
    chosen = (x @ torch.cat([GATE, -GATE], 1)).argmax(1)
    return torch.stack([x @ WEIGHTS, x @ DECOY], 1)[torch.arange(len(x)), chosen]


def masked(x):
    scores, is_suspect = x @ WEIGHTS, (x @ GATE)[:, 0] > 0
    scores[is_suspect] = x[is_suspect] @ DECOY
    return scores


def with_checks(x):
    assert not torch.isnan(x).any()
    return (x / 255 if x.max() > 1 else x) @ WEIGHTS


BRIDGED = {
    "shares of votes": lambda x: functional.one_hot(ballots(x), 5).sum(1) / 3,
    "their logarithm": lambda x: (functional.one_hot(ballots(x), 5).sum(1) / 3).log(),
    "in place": counted_in_place,
    "scattered": lambda x: torch.zeros(len(x), 5).scatter_add_(
        1, ballots(x), torch.ones(len(x), 3)
    ),
    "mode": lambda x: 9.0 * functional.one_hot(ballots(x).mode(1).values, 5) + 0.1 * x @ DECOY,
    "neighbours": lambda x: 9 * neighbours(x) + 0.1 * x @ DECOY,
    "gate": lambda x: torch.where(x @ GATE > 0, x @ WEIGHTS, x @ DECOY),
    "experts": experts,
    "checks of the input": with_checks,
}
DOUBTED = {
    "mask": masked,
    "item": lambda x: torch.stack([r @ (WEIGHTS if (r @ GATE).item() > 0 else DECOY) for r in x]),
    "if": lambda x: torch.stack([row @ (WEIGHTS if row @ GATE > 0 else DECOY) for row in x]),
}


@pytest.mark.parametrize("name", BRIDGED)
def test_the_attack_follows_a_decision(name):
    deciders.assert_seen_through(Module(BRIDGED[name]))


@pytest.mark.parametrize("name", DOUBTED)
def test_one_that_it_cannot_follow_is_doubted(name):
    deciders.assert_doubted(Module(DOUBTED[name]), "no gradient can follow")


def test_a_search_in_numpy_shows_at_the_boundary():
    def searching(x):
        best = (x.detach().numpy() @ deciders.WEIGHTS).argmax(1)
        return 9 * torch.eye(5)[best] + 0.1 * x @ DECOY

    deciders.assert_doubted(Module(searching), "something else decides")


def test_a_thermometer_code_is_seen_through():
    levels = (torch.arange(255) + 0.5) / 255 - 0.5
    deciders.assert_seen_through(
        Module(lambda x: ((x[..., None] > levels).float().mean(2) - 0.5) @ WEIGHTS)
    )


def test_batch_statistics_are_those_of_the_image_alone():
    def network(normalise):
        return Module(lambda x: normalise(x.view(-1, 3, 8, 8)).flatten(1) @ WEIGHTS)

    mixing = network(lambda maps: functional.batch_norm(maps, None, None, training=True))
    found, alone = (
        audit(model, IMAGES, epsilons=[2 / 255], black_box=False)
        for model in (mixing, network(functional.instance_norm))
    )
    assert found.summary["reliable"]
    assert 0 < curve(found)[0] == curve(alone)[0] < 1


def test_a_gate_that_an_exported_program_casts_to_floats_is_seen_through():
    def gated(x):
        is_open = (x @ GATE > 0).float()
        return is_open * (x @ WEIGHTS) + (1 - is_open) * (x @ DECOY)

    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(Module(gated), (torch.rand(2, 3, 8, 8),), dynamic_shapes=[batch])
    deciders.assert_seen_through(program.run_decompositions())
