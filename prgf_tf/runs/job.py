"""Models, images and settings that have been checked against each other."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from prgf_tf.checks.examination import Examination, remembered
from prgf_tf.checks.finding import Finding
from prgf_tf.checks.identity import Witness, witness
from prgf_tf.checks.suite import run_checks
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.data.class_names import Classes
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.sample import Sample
from prgf_tf.engine.feeding import Task
from prgf_tf.fitting.fit import Fitting
from prgf_tf.fitting.head import Head
from prgf_tf.loading.backbones import NONE
from prgf_tf.loading.load import ModelLike, load_surrogate
from prgf_tf.loading.options import LoadOptions
from prgf_tf.runs.examples import examples_for
from prgf_tf.runs.revisions import method_revision
from prgf_tf.settings import Plan, Settings


@dataclass(frozen=True)
class Job:
    target: Classifier
    surrogates: list[Classifier]
    dataset: Dataset
    plan: Plan
    findings: list[Finding]
    examination: Examination
    is_checked: bool
    fitting: Fitting

    @property
    def _is_fitted(self) -> bool:
        return any(surrogate in self.fitting.backbones for surrogate in self.surrogates)

    def heads(self) -> list[tuple[Classifier, Head | None]]:
        """The surrogates that guide the method, each with any head. The first call fits them."""
        fits = self.fitting.finish() if self._is_fitted else {}
        useful = [s for s in self.surrogates if s not in fits or not fits[s].is_useless]
        kept = useful or self.surrogates * self.plan.settings.info.needs_surrogate
        return [(model, fits[model].head if model in fits else None) for model in kept]

    def fit_record(self) -> dict[str, Any] | None:
        """As the summary has it, once the heads are fitted."""
        return self.fitting.as_record() if self._is_fitted else None

    @property
    def images(self) -> list[str]:
        return [entry.name for entry in self.dataset.entries]

    def samples(self, skip: Container[str] = ()) -> Iterator[Sample]:
        """The images as the target sees them, before normalisation."""
        return self.dataset.samples(self.plan.shape, self.target.framing, skip)

    def sample(self, entry: Entry) -> Sample:
        return entry.sample(self.plan.shape, self.target.framing)

    def task(self, sample: Sample) -> Task:
        settings = self.plan.settings
        if settings.info.sees_labels:
            sample = replace(sample, examples=examples_for(self.examination, settings.target_class))
        return Task(sample, self.plan)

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
        if self._is_fitted:
            identity["fitting_images"] = self.fitting.training_images.images.digests["images"]
        return identity | {
            "method_revision": method_revision(self.plan, bool(self.surrogates), self._is_fitted),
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
    if not settings.info.takes_surrogate:
        return []
    chosen = [each for each in given or target.card.surrogates or () if each != NONE]
    if not chosen and settings.info.needs_surrogate:
        raise InputError(
            f"--method={settings.method} needs --surrogates: a model of your own, or `auto` to "
            "have one fitted. Without any, use --method=prgf_plus or --method=rgf"
        )
    return chosen


def load_surrogates(
    target: Classifier,
    given: Sequence[ModelLike],
    settings: Settings,
    shape: Shape,
    options: LoadOptions,
) -> list[Classifier]:
    return [load_surrogate(s, shape, options) for s in choose_surrogates(target, given, settings)]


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
    if surrogates and target.format.is_count_assumed and not surrogates[0].is_backbone:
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
    sees_labels = settings.info.sees_labels or plan.traits.labels_only
    fitting = fitting_for(examination, tuple(surrogates), sees_labels)
    return Job(target, surrogates, dataset, plan, findings, examination, checks, fitting)


@remembered
def fitting_for(
    examination: Examination, surrogates: tuple[Classifier, ...], sees_labels: bool
) -> Fitting:
    target = examination.target
    backbones = [surrogate for surrogate in surrogates if surrogate.needs_head_for(target)]
    return Fitting(target, backbones, examination.dataset, examination.shape, sees_labels)
