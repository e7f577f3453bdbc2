"""Compares the audit's smallest ε for each image with that of the leading attack for each threat.

Those attacks, the *peers*, are in `peers.py`. They are slow and need PyTorch, so their results are
kept in `peer_results.json`, by model, threat and attack. A missing one is run and added.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np

from benchmarks.audits import RESNET_18, audit_into, count_white_box_evaluations
from benchmarks.peers import PEERS, Peer
from benchmarks.torch_copy import record_gradient_batches, timm_copy, torch_wrapper
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.core.files import json_text, write_atomically
from prgf_tf.core.threats import THREATS
from prgf_tf.engine.job import plan_job
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.throughput import BenchmarkRow

_PEER_RESULTS = Path(__file__).with_name("peer_results.json")
_MODELS = ("robust_a", "resnet18", "hub_mobilenet_v1")
_IMAGES = 20  # the stored results cover this many of each model
_FAR_ABOVE = 1.2  # times the best peer's distance; an image above that counts as a clear miss


class Subject(NamedTuple):
    """Holds a model, with the first images of its data that it classifies correctly."""

    name: str
    model: Classifier
    image_names: list[str]
    images: np.ndarray
    labels: np.ndarray


class _PeerResult(TypedDict):
    """Holds one peer's result on one subject, as `peer_results.json` stores it."""

    gradients: int  # the mean for an image
    distances: dict[str, float | None]  # by the image's name, with None where the peer has failed


def compare_with_leading_attacks(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Audits a robust CIFAR-10 model and two ImageNet models under every threat that has a peer.

    `compare_with_peers` explains the columns.
    """
    for name in _MODELS:
        subject = load_subject(name, reference)
        for threat in PEERS:
            yield compare_with_peers(subject, threat, number_images or _IMAGES, device)


def compare_with_peers(
    subject: Subject, threat: str, count: int, device: DeviceOptions
) -> BenchmarkRow:
    """Audits the first images, and divides each one's distance by the smallest that a peer found.

    Columns:
        model, threat: What was audited.
        ours / the best peer's: The geometric mean of those ratios. Below 1, the audit is tighter.
        images above 1.2: The number of images whose ratio is above that.
        our evaluations: What the audit's gradient attacks took for an image, without the control.
        the peers' gradients: What all peers of the threat together took for an image.
        reliable: Whether the audit trusts its own figures.
    """
    peers = [_stored_peer_result(subject, threat, attack) for attack in PEERS[threat]]
    best_peer_distances = [
        min(peer["distances"][image_name] or np.inf for peer in peers)
        for image_name in subject.image_names[:count]
    ]

    inputs = Inputs(subject.model, subject.images[:count], subject.labels[:count])
    options = AuditOptions(threat=threat, black_box=False, sample="first")
    with tempfile.TemporaryDirectory() as folder:
        audit = audit_into(Path(folder), inputs, options, device)
        evaluations = count_white_box_evaluations(Path(folder))
    our_distances = np.array([result.distance or np.inf for result in audit.results])

    ratios = our_distances / best_peer_distances
    geometric_mean = np.exp(np.log(ratios).mean())
    return {
        "model": subject.name,
        "threat": threat,
        "ours / the best peer's": f"{geometric_mean:.3f}",  # A float would show only two decimals.
        f"images above {_FAR_ABOVE}": int((ratios > _FAR_ABOVE).sum()),
        "our evaluations": round(evaluations / len(ratios)),
        "the peers' gradients": sum(peer["gradients"] for peer in peers),
        "reliable": audit.summary["reliable"],
    }


def load_subject(name: str, reference: Path) -> Subject:
    """Loads the model of this name, and finds the first images that it classifies correctly."""
    if name == "robust_a":
        model = load_model(reference / "models" / "cifar10" / "robust_a.keras")
        data = "cifar10"
    elif name == "hub_mobilenet_v1":
        model = load_model(reference / "models" / "imagenet" / name, image_size=128)
        data = "imagenet"
    else:
        model = load_model(RESNET_18)
        data = "imagenet"
    # This job never runs. It only supplies the labelled images, in the model's size.
    job = plan_job(Inputs(model, reference / "data" / data), Settings(method="rgf"))

    correct = []
    for sample in job.samples():
        if job.target.logits(np.array([sample.pixels])).argmax() == sample.label:
            correct.append(sample)
        if len(correct) == _IMAGES:
            break
    return Subject(
        name=name,
        model=job.target,
        image_names=[sample.name for sample in correct],
        images=np.array([sample.pixels for sample in correct]),
        labels=np.array([sample.label for sample in correct]),
    )


def _stored_peer_result(subject: Subject, threat: str, attack: str) -> _PeerResult:
    """Returns a peer's result from the file. If it is not there, the peer is run and stored."""
    stored = json.loads(_PEER_RESULTS.read_bytes())
    by_attack = stored.setdefault(subject.name, {}).setdefault(threat, {})
    if attack not in by_attack:
        by_attack[attack] = _run_peer(PEERS[threat][attack], threat, subject)
        write_atomically(_PEER_RESULTS, json_text(stored))
    return by_attack[attack]


def _run_peer(peer: Peer, threat: str, subject: Subject) -> _PeerResult:
    torch = import_torch_library("torch", "the peers are written in PyTorch")
    if subject.name == "resnet18":
        module = timm_copy(subject.model, RESNET_18)
    else:
        module = torch_wrapper(subject.model)
    gradient_batches = record_gradient_batches(module)
    torch.manual_seed(0)
    images = torch.tensor(subject.images).permute(0, 3, 1, 2).contiguous()
    examples = peer(module, images, torch.tensor(subject.labels)).detach()

    # A peer returns the clean image where it fails, so a size of 0 means a failure. Asking the
    # model again could differ in the last bit, and cost the peer an example on the boundary.
    changes = (examples - images).permute(0, 2, 3, 1).numpy()
    rounded_sizes = [float(f"{size:.6g}") for size in THREATS[threat].size(changes)]
    distances = [None if size == 0 else size for size in rounded_sizes]
    return {
        "gradients": round(sum(gradient_batches) / len(images)),
        "distances": dict(zip(subject.image_names, distances, strict=True)),
    }
