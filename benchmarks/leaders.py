"""The audit's smallest sizes beside those of the best other attacks, image by image."""

import json
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.audits import RESNET_18, audit_in, white_box_evaluations
from benchmarks.peers import PEERS, Peer
from benchmarks.torch_copy import counted_gradients, timm_copy, torch_wrapper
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

Record = dict[str, Any]

MODELS = "robust_a", "resnet18", "hub_mobilenet_v1"
IMAGES = 20
# The peers' results by model, threat and attack. One that is missing there is run and added.
PEER_RESULTS = Path(__file__).with_name("peer_results.json")
_FAR_ABOVE = 1.2  # times the best peer's distance


class Subject(NamedTuple):
    """A model, with the first images of its data that it classifies correctly."""

    name: str
    model: Classifier
    names: list[str]
    images: np.ndarray
    labels: np.ndarray


def beside_leaders(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    for name in MODELS:
        subject = load_subject(name, reference)
        for threat in PEERS:
            yield compare_with_peers(subject, threat, most or IMAGES, device)


def compare_with_peers(subject: Subject, threat: str, count: int, device: DeviceOptions) -> Record:
    """Audits the first images, and sets each distance beside the smallest that any peer found."""
    peers = [_peer_result(subject, threat, attack) for attack in PEERS[threat]]
    theirs = [
        min(peer["distances"][image] or np.inf for peer in peers) for image in subject.names[:count]
    ]
    inputs = Inputs(subject.model, subject.images[:count], subject.labels[:count])
    options = AuditOptions(threat=threat, black_box=False, sample="first")
    with tempfile.TemporaryDirectory() as folder:
        audit = audit_in(Path(folder), inputs, options, device)
        evaluations = white_box_evaluations(Path(folder))
    ratios = np.array([result.distance or np.inf for result in audit.results]) / theirs
    return {
        "model": subject.name,
        "threat": threat,
        "ours / the best peer's": f"{np.exp(np.log(ratios).mean()):.3f}",
        f"images above {_FAR_ABOVE}": int((ratios > _FAR_ABOVE).sum()),
        "our evaluations": round(evaluations / len(ratios)),
        "the peers' gradients": sum(peer["gradients"] for peer in peers),
        "reliable": audit.summary["reliable"],
    }


def load_subject(name: str, reference: Path) -> Subject:
    models, data = reference / "models", reference / "data" / "imagenet"
    if name == "robust_a":
        model, data = load_model(models / "cifar10" / "robust_a.keras"), data.with_name("cifar10")
    elif name == "hub_mobilenet_v1":
        model = load_model(models / "imagenet" / name, image_size=128)
    else:
        model = load_model(RESNET_18)
    job = plan_job(Inputs(model, data), Settings(method="rgf"))
    model, samples = job.target, job.samples()
    right = (
        each for each in samples if model.logits(np.array([each.pixels])).argmax() == each.label
    )
    chosen = list(islice(right, IMAGES))
    images, labels = np.array([s.pixels for s in chosen]), np.array([s.label for s in chosen])
    return Subject(name, model, [sample.name for sample in chosen], images, labels)


def _peer_result(subject: Subject, threat: str, attack: str) -> Record:
    stored = json.loads(PEER_RESULTS.read_bytes())
    results = stored.setdefault(subject.name, {}).setdefault(threat, {})
    if attack not in results:
        results[attack] = run_peer(PEERS[threat][attack], threat, subject)
        write_atomically(PEER_RESULTS, json_text(stored))
    return results[attack]


def run_peer(peer: Peer, threat: str, subject: Subject) -> Record:
    """Returns the peer's mean number of gradients, and its distance for each image or None."""
    torch = import_torch_library("torch", "the peers are written in PyTorch")
    is_timm = subject.name == "resnet18"
    module = timm_copy(subject.model, RESNET_18) if is_timm else torch_wrapper(subject.model)
    gradients = counted_gradients(module)
    torch.manual_seed(0)
    images = torch.tensor(subject.images).permute(0, 3, 1, 2).contiguous()
    labels = torch.tensor(subject.labels)
    examples = peer(module, images, labels).detach()
    # A peer returns the clean image where it fails. Asking the model again could differ in the
    # last bit, and cost the peer an example that lies on the boundary.
    sizes = THREATS[threat].size((examples - images).permute(0, 2, 3, 1).numpy())
    distances = [float(f"{size:.6g}") or None for size in sizes]
    return {
        "gradients": round(sum(gradients) / len(images)),
        "distances": dict(zip(subject.names, distances, strict=True)),
    }
