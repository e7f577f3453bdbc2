"""Models and images that have been checked against each other. Attacks and audits start here."""

import difflib
import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Self, TypeVar

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.fit import Fitting
from prgf_tf.classifiers.loading.backbones import SEARCH
from prgf_tf.classifiers.placement import describe_place
from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding
from prgf_tf.core.goal import Goal, Label, predict
from prgf_tf.core.plan import TargetTraits, softness_for
from prgf_tf.core.shapes import Shape
from prgf_tf.data.class_names import Classes, LabelError
from prgf_tf.data.dataset import Dataset, Entry, Sample
from prgf_tf.data.sources import BROKEN_LINK, UNKNOWN_FORMAT
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe
from prgf_tf.engine.checks.suite import run_checks
from prgf_tf.engine.checks.surrogates import check_surrogates, corrected_surrogate
from prgf_tf.engine.inputs import load_inputs
from prgf_tf.engine.metering import QueryCounter
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.scenario import ClassLike, Scenario
from prgf_tf.engine.selection import selected
from prgf_tf.engine.settings import Settings

_Scenario = TypeVar("_Scenario", bound=Scenario)
_MOST_RECENT_IMAGES, _MOST_RECENT_VALUES = 256, 2**23  # the values take 32 MB


@dataclass(frozen=True)
class Setup:
    """The models and images of a run, what the checks have found, and the count of queries.

    `load_setup` makes one that is not checked yet, and `checked_for` gives it a threat and a goal.
    Copies share the probe and the counter, so nothing is asked or counted twice.
    """

    model_probe: ModelProbe
    counter: QueryCounter
    inputs: Inputs
    sample_seed: int | None  # None where the first images are taken
    dataset: Dataset
    fitting: Fitting
    surrogates: list[Classifier] = field(default_factory=list)
    traits: TargetTraits = TargetTraits()
    findings: list[Finding] = field(default_factory=list)
    class_names: Sequence[str] | None = None

    @property
    def is_checked(self) -> bool:
        return self.inputs.checks

    @property
    def target(self) -> Classifier:
        return self.model_probe.target

    @property
    def shape(self) -> Shape:
        return self.model_probe.shape

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    @property
    def images(self) -> list[str]:
        return [entry.name for entry in self.dataset.entries]

    def samples(self, skip: Container[str] = ()) -> Iterator[Sample]:
        """Yields the images as the target sees them, before normalisation."""
        return self.dataset.samples(self.shape, self.target.framing, skip)

    @property
    def places(self) -> dict[str, str]:
        return {model.name: describe_place(model) for model in (self.target, *self.surrogates)}

    def sample(self, entry: Entry) -> Sample:
        """Returns one image as the target sees it. An audit asks for each several times."""
        kept = _recent_samples(self.model_probe)(replace(entry, label=None))
        pixels = None if kept.pixels is None else kept.pixels.copy()
        return replace(kept, label=entry.label, pixels=pixels)

    def with_surrogates(self, surrogates: list[Classifier]) -> "Setup":
        """Returns a copy of a checked setup that had no surrogates, with these checked too."""
        model_probe, models = self.model_probe, tuple(surrogates)
        findings = self.findings + check_surrogates(model_probe, models, softness_for(self.shape))
        fitting = _fitting_for(model_probe, models, self.traits.labels_only)
        return replace(self, surrogates=surrogates, findings=findings, fitting=fitting)

    def with_fewer_images(self, count: int | None) -> Self:
        """Returns the setup for a smaller `--number_images`, as a folder may have recorded it."""
        if not count or count >= len(self.dataset.entries):
            return self
        model_probe = _probe_of_fewer(self.model_probe, count)
        fitting = _fitting_for(model_probe, tuple(self.surrogates), self.traits.labels_only)
        dataset = self.dataset.reduced_to(count)
        return replace(self, model_probe=model_probe, dataset=dataset, fitting=fitting)

    @property
    def is_fitted(self) -> bool:
        return any(surrogate in self.fitting.backbones for surrogate in self.surrogates)

    def fit_record(self) -> dict[str, Any] | None:
        """Returns a summary's `fit`, once the heads are fitted."""
        return self.fitting.as_record() if self.is_fitted else None

    def as_record(self) -> dict[str, Any]:
        """Returns the first keys of a summary's `settings`."""
        return {
            "model": self.target.name,
            **self.target.network.details(),
            "surrogates": [surrogate.name for surrogate in self.surrogates],
            **self.provenance(),
            "input_dir": self.dataset.origin,
            "labels": self.dataset.labels_from,
        }

    def identity(self) -> dict[str, Any]:
        """Returns what identifies the target and the images. Their files may have moved."""
        network = self.target.network
        return {
            **({} if network.fingerprint else {"model": self.target.name}),
            **network.details(),
            "model_weights": model_signature(self.target),
            "number_images": len(self.dataset.entries),
            **self.dataset.digests,
        }

    def evidence(self) -> dict[str, Any]:
        """Returns the keys of a summary that tell a gate how far the figures can be trusted."""
        model_probe, skipped, answers = self.model_probe, self.dataset.skipped, set()
        if self.is_checked and len(model_probe.images):
            usable = (row for row in model_probe.logits if np.isfinite(row).all())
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
        """Returns where the models run, and any commits and declared preprocessing."""
        revisions = [surrogate.network.revision for surrogate in self.surrogates]
        found = {
            "model_revision": self.target.network.revision,
            "surrogate_revisions": revisions if any(revisions) else None,
            "devices": self.places,
            "preprocessing": self.target.describe_declared(),
        }
        return {key: value for key, value in found.items() if value}


def model_signature(model: Classifier) -> list[Any]:
    """Returns a model's hash or else its name, and the keys of its card that change its answers."""
    card = vars(model.undefended.card)
    incidental = ("source", "description", "url", "surrogates", "class_names", "class_ids")
    used = {key: value for key, value in card.items() if value and key not in incidental}
    if model.chosen_by == SEARCH:
        used[SEARCH] = True
    return [model.network.fingerprint or model.name, used]


def load_setup(inputs: Inputs, scenario: Scenario, sample_seed: int | None = None) -> Setup:
    """Loads the target, and the first images or with a `sample_seed` a fair sample."""
    model_probe, counter = load_inputs(inputs, scenario, sample_seed)
    fitting = _fitting_for(model_probe, (), False)
    return Setup(model_probe, counter, inputs, sample_seed, model_probe.dataset, fitting)


def checked_for(
    setup: Setup, scenario: _Scenario, applicable_only: bool = False
) -> tuple[Setup, _Scenario]:
    """Runs the checks, and returns the setup with their findings and the scenario's images.

    The scenario is returned too, with a number for each class and its mask in the model's size.
    With `applicable_only`, the images that the goal does not apply to are left out.
    """
    model_probe = setup.model_probe
    surrogates = [corrected_surrogate(model_probe, each) for each in setup.surrogates]
    target, dataset = model_probe.target, model_probe.dataset
    scenario.chosen_threat.check_shape(model_probe.shape)
    if surrogates and target.format.is_count_assumed and not surrogates[0].is_backbone:
        surrogates[0].prepare(surrogates[0].shape_for(model_probe.shape))
        target.assume_classes(surrogates[0].num_classes)
    names = target.card.class_names or dataset.class_names or None
    classes = Classes(target.num_classes, names, target.card.class_ids)
    given, scenario = scenario, scenario.numbered(partial(_number_of, classes))
    if not names and given != scenario:  # by a name of CIFAR-10 or ImageNet
        names = classes.names
    if scenario.mask:
        mask = scenario.mask.framed(target.framing, model_probe.shape, dataset.native_shape())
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

    if sources or leaves_out:
        dataset = selected(model_probe, takes, setup.inputs.number_images, setup.sample_seed)
    traits, findings = run_checks(model_probe, dataset, surrogates, scenario, setup.is_checked)
    sees_labels = isinstance(scenario, Settings) and scenario.attack.sees == "labels"
    fitting = _fitting_for(model_probe, tuple(surrogates), sees_labels or traits.labels_only)
    checked = replace(
        setup,
        surrogates=surrogates,
        dataset=dataset,
        traits=traits,
        findings=findings,
        fitting=fitting,
        class_names=names,
    )
    return checked, scenario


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


@cached_on_probe
def _recent_samples(model_probe: ModelProbe) -> Callable[[Entry], Sample]:
    """Returns a function that reads an image, and keeps the last ones that it has read."""
    shape, framing = model_probe.shape, model_probe.target.framing
    kept = min(_MOST_RECENT_IMAGES, _MOST_RECENT_VALUES // math.prod(shape))
    return lru_cache(kept)(partial(Entry.sample, shape=shape, framing=framing))


@cached_on_probe
def _probe_of_fewer(model_probe: ModelProbe, count: int) -> ModelProbe:
    return ModelProbe(model_probe.target, model_probe.dataset.reduced_to(count), model_probe.shape)


@cached_on_probe
def _fitting_for(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], sees_labels: bool
) -> Fitting:
    target = model_probe.target
    backbones = [surrogate for surrogate in surrogates if surrogate.needs_head_for(target)]
    return Fitting(target, backbones, model_probe.dataset, model_probe.shape, sees_labels)
