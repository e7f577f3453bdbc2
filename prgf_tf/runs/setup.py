"""Models and images that have been checked against each other. Attacks and audits start here."""

import difflib
import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from prgf_tf.checks.examination import Examination, remembered
from prgf_tf.checks.finding import Finding
from prgf_tf.checks.suite import run_checks
from prgf_tf.checks.surrogates import check_surrogates
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.placement import describe_place
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Goal, Label, predict
from prgf_tf.core.plan import TargetTraits, softness_for
from prgf_tf.core.shapes import Shape
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.sample import Sample
from prgf_tf.data.sources import BROKEN_LINK, UNKNOWN_FORMAT
from prgf_tf.fitting.fit import Fitting
from prgf_tf.runs.inputs import Loaded
from prgf_tf.runs.selection import selected
from prgf_tf.scenario import ClassLike, Scenario
from prgf_tf.settings import Settings

_Scenario = TypeVar("_Scenario", bound=Scenario)


@dataclass(frozen=True)
class Setup:
    examination: Examination
    surrogates: list[Classifier]
    dataset: Dataset
    traits: TargetTraits
    findings: list[Finding]
    is_checked: bool
    fitting: Fitting
    class_names: Sequence[str] | None
    counted_from: int  # the target's count of evaluations from before

    @property
    def target(self) -> Classifier:
        return self.examination.target

    @property
    def shape(self) -> Shape:
        return self.examination.shape

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    @property
    def images(self) -> list[str]:
        return [entry.name for entry in self.dataset.entries]

    def samples(self, skip: Container[str] = ()) -> Iterator[Sample]:
        """The images as the target sees them, before normalisation."""
        return self.dataset.samples(self.shape, self.target.framing, skip)

    @property
    def places(self) -> dict[str, str]:
        return {model.name: describe_place(model) for model in (self.target, *self.surrogates)}

    def sample(self, entry: Entry) -> Sample:
        return entry.sample(self.shape, self.target.framing)

    def with_surrogates(self, surrogates: list[Classifier]) -> "Setup":
        """For an audit's, which was made without any."""
        examination, models = self.examination, tuple(surrogates)
        findings = self.findings + check_surrogates(examination, models, softness_for(self.shape))
        fitting = _fitting_for(examination, models, self.traits.labels_only)
        return replace(self, surrogates=surrogates, findings=findings, fitting=fitting)

    def with_fewer_images(self, count: int | None) -> Self:
        """As it was for a smaller `--number_images`, to compare it with a folder of that time."""
        if not count or count >= len(self.dataset.entries):
            return self
        examination = _examination_of_fewer(self.examination, count)
        fitting = _fitting_for(examination, tuple(self.surrogates), self.traits.labels_only)
        dataset = self.dataset.fewer(count)
        return replace(self, examination=examination, dataset=dataset, fitting=fitting)

    @property
    def is_fitted(self) -> bool:
        return any(surrogate in self.fitting.backbones for surrogate in self.surrogates)

    def fit_record(self) -> dict[str, Any] | None:
        """As the summary has it, once the heads are fitted."""
        return self.fitting.as_record() if self.is_fitted else None

    def as_record(self) -> dict[str, Any]:
        """The start of a summary's `settings`."""
        return {
            "model": self.target.name,
            **self.target.network.details,
            "surrogates": [surrogate.name for surrogate in self.surrogates],
            **self.provenance(),
            "input_dir": self.dataset.origin,
            "labels": self.dataset.labels_from,
        }

    def evidence(self) -> dict[str, Any]:
        """Returns the keys of a summary that tell a gate how far the figures can be trusted."""
        examination, skipped, answers = self.examination, self.dataset.skipped, set()
        if self.is_checked and len(examination.images):
            usable = (row for row in examination.logits if np.isfinite(row).all())
            answers = {predict(row, self.target.is_multi_label) for row in usable}
        return {
            "label_source": self.dataset.label_source,
            "checked": self.is_checked,
            "answers_in_checks": len(answers),
            "files_not_read": sum(
                len(skipped.get(why, ())) for why in (UNKNOWN_FORMAT, BROKEN_LINK)
            ),
        }

    def provenance(self) -> dict[str, Any]:
        """Where the models run, their commits and the target's declared preprocessing, if any."""
        revisions = [surrogate.network.revision for surrogate in self.surrogates]
        found = {
            "model_revision": self.target.network.revision,
            "surrogate_revisions": revisions if any(revisions) else None,
            "devices": self.places,
            "preprocessing": self.target.describe_declared(),
        }
        return {key: value for key, value in found.items() if value}


def set_up(
    loaded: Loaded,
    surrogates: list[Classifier],
    scenario: _Scenario,
    checks: bool,
    applicable_only: bool = False,
) -> tuple[Setup, _Scenario]:
    """Also the scenario with a number for each class, and its mask in the model's size.

    With `applicable_only`, the images that the goal does not apply to are left out. Setups that
    share what is `loaded` share its evaluations too.
    """
    examination = loaded.examination
    target, dataset = examination.target, examination.dataset
    scenario.chosen_threat.check_shape(examination.shape)
    if surrogates and target.format.is_count_assumed and not surrogates[0].is_backbone:
        surrogates[0].prepare(surrogates[0].shape_for(examination.shape))
        target.assume_classes(surrogates[0].num_classes)
    names = target.card.class_names or dataset.class_names or None
    classes = Classes(target.num_classes, names, target.card.class_ids)
    given, scenario = scenario, scenario.numbered(partial(_number_of, classes))
    if not names and given != scenario:  # by a name of CIFAR-10 or ImageNet
        names = classes.names
    if scenario.mask:
        mask = scenario.mask.framed(target.framing, examination.shape, dataset.native_shape())
        scenario = replace(scenario, mask=mask)
    if scenario.reject_class is not None and (target.num_classes < 3 or target.is_multi_label):
        why = (
            "is multi-label, so no class stands for a rejection"
            if target.is_multi_label
            else "has only one other class, so it cannot err"
        )
        raise InputError(f"--reject_class: the model {why}")
    goal, sources = scenario.chosen_goal(target.is_multi_label), scenario.source_classes
    leaves_out = applicable_only and type(goal).applies_to is not Goal.applies_to

    def takes(label: Label) -> bool:
        is_source = not sources or bool(np.isin(label, sources).any())
        return is_source and (not leaves_out or goal.applies_to(label))

    dataset = selected(loaded, takes) if sources or leaves_out else dataset
    traits, findings = run_checks(examination, dataset, surrogates, scenario, checks)
    sees_labels = isinstance(scenario, Settings) and scenario.attack.sees == "labels"
    fitting = _fitting_for(examination, tuple(surrogates), sees_labels or traits.labels_only)
    known = dataset, traits, findings, checks, fitting, names, loaded.counted_from
    return Setup(examination, surrogates, *known), scenario


def _number_of(classes: Classes, flag: str, given: ClassLike) -> int:
    if not isinstance(given, str):
        if given >= classes.count:
            raise InputError(f"--{flag}={given}: the model has classes 0 to {classes.count - 1}")
        return given
    try:
        return classes.parse(given)
    except LabelError as error:
        guess = difflib.get_close_matches(given, classes.names, n=1)
        hint = f"; did you mean {guess[0]}?" if guess and not classes.knows(given) else ""
        raise InputError(f"--{flag}: {error}{hint}") from error


@remembered
def _examination_of_fewer(examination: Examination, count: int) -> Examination:
    return Examination(examination.target, examination.dataset.fewer(count), examination.shape)


@remembered
def _fitting_for(
    examination: Examination, surrogates: tuple[Classifier, ...], sees_labels: bool
) -> Fitting:
    target = examination.target
    backbones = [surrogate for surrogate in surrogates if surrogate.needs_head_for(target)]
    return Fitting(target, backbones, examination.dataset, examination.shape, sees_labels)
