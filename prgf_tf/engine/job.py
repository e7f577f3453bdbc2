"""Models, images and settings that have been checked against each other."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from prgf_tf.checks.examination import Examination
from prgf_tf.checks.finding import Finding
from prgf_tf.checks.identity import Witness, witness
from prgf_tf.checks.suite import run_checks
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.data.class_names import Classes
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.sample import Sample
from prgf_tf.errors import InputError
from prgf_tf.loading.load import ModelLike, load_model
from prgf_tf.loading.options import LoadOptions
from prgf_tf.settings import Plan, Settings, Shape


@dataclass(frozen=True)
class Job:
    target: Classifier
    surrogates: list[Classifier]
    dataset: Dataset
    plan: Plan
    findings: list[Finding]
    examination: Examination
    is_checked: bool

    @property
    def images(self) -> list[str]:
        return [entry.name for entry in self.dataset.entries]

    def samples(self, skip: Container[str] = ()) -> Iterator[Sample]:
        """The images as the target sees them, before normalisation."""
        return self.dataset.samples(self.plan.shape, self.target.framing, skip)

    def sample(self, entry: Entry) -> Sample:
        return entry.sample(self.plan.shape, self.target.framing)

    def witnesses(self) -> list[Witness]:
        """The target's, then the surrogates'."""
        return [witness(self.examination, model) for model in (self.target, *self.surrogates)]

    def settings(self) -> dict[str, Any]:
        """The resolved settings, as the summary records them."""
        return {
            "model": self.target.name,
            **self.target.network.details,
            "surrogates": [surrogate.name for surrogate in self.surrogates],
            **self.provenance(),
            "input_dir": self.dataset.origin,
            "labels": self.dataset.labels_from,
            "number_images": len(self.dataset.entries),
            **self.plan.as_dict(),
        }

    def provenance(self) -> dict[str, Any]:
        """The repositories' commits and the target's declared preprocessing, if any."""
        revisions = [surrogate.network.revision for surrogate in self.surrogates]
        found = {
            "model_revision": self.target.network.revision,
            "surrogate_revisions": revisions if any(revisions) else None,
            "preprocessing": self.target.describe_declared(),
        }
        return {key: value for key, value in found.items() if value}

    def identity(self) -> dict[str, Any]:
        """What must be the same for a run to go on in the same folder. Files may have moved."""
        identity = self.settings() | self.dataset.digests
        for key in ("input_dir", "surrogates", *self.provenance()):
            del identity[key]
        if self.target.network.fingerprint:
            del identity["model"]
        return identity | {
            "method_revision": self.plan.settings.info.revision,
            "model_weights": _signature(self.target),
            "surrogate_weights": [_signature(surrogate) for surrogate in self.surrogates],
        }


def _signature(model: Classifier) -> list[Any]:
    card = vars((model.inner or model).card)
    incidental = ("source", "description", "url", "surrogates", "class_names", "class_ids")
    used = {key: value for key, value in card.items() if value and key not in incidental}
    return [model.network.fingerprint or model.name, used]


def input_shape(target: Classifier, dataset: Dataset) -> Shape:
    """The shape that images are brought to: the target's, or else the first image's."""
    is_known = target.image_size and target.channels
    shape = target.shape_for((0, 0, 0) if is_known else dataset.native_shape())
    target.prepare(shape)
    return shape


def classes_of(target: Classifier, first_label: int | None = None) -> Classes:
    if first_label not in (None, 0, 1):
        raise InputError(f"--first_label={first_label}: expected 0 or 1")
    count = target.num_classes
    model = target.inner or target
    names, ids = model.card.class_names, model.card.class_ids
    return Classes(count, names, ids, first_label, model.format.is_count_assumed)


def choose_surrogates(target: Classifier, given: Sequence[Any], settings: Settings) -> list[Any]:
    """Those given, or else those that the target's card names; none if the method takes none."""
    if not (settings.info.needs_surrogate or settings.info.may_use_surrogate):
        return []
    chosen = given or target.card.surrogates
    if not chosen and settings.info.needs_surrogate:
        raise InputError(
            f"--method={settings.method} needs --surrogates, a model of your own for the same "
            "classes. Without one, use --method=prgf_plus or --method=rgf"
        )
    return list(chosen or ())


def load_surrogates(
    target: Classifier, given: Sequence[ModelLike], settings: Settings, options: LoadOptions
) -> list[Classifier]:
    return [load_model(s, options=options) for s in choose_surrogates(target, given, settings)]


def plan_job(
    target: Classifier,
    surrogates: list[Classifier],
    dataset: Dataset,
    settings: Settings,
    checks: bool = True,
    examination: Examination | None = None,
) -> Job:
    """Jobs for the same target and images may share an `examination`, and so its evaluations."""
    shape = input_shape(target, dataset)
    if surrogates and target.format.is_count_assumed:
        surrogates[0].prepare(surrogates[0].shape_for(shape))
        target.assume_classes(surrogates[0].num_classes)
    for name in ("target_class", "reject_class"):
        if (value := getattr(settings, name) or 0) >= target.num_classes:
            raise InputError(
                f"--{name}={value}: the model has classes 0 to {target.num_classes - 1}"
            )
    if settings.reject_class is not None and target.num_classes < 3:
        raise InputError("--reject_class: the model has only one other class, so it cannot err")
    examination = examination or Examination(target, dataset, shape)
    plan, findings = run_checks(examination, surrogates, settings, checks)
    return Job(target, surrogates, dataset, plan, findings, examination, checks)
