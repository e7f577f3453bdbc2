"""Defines the `Setup`: the models and images of a run, once they are loaded and checked.

Attacks, audits and hardenings all start here. `load_setup` loads the target and its images, and
`check_setup` then runs the checks for one scenario and chooses the images that suit its goal.
"""

import difflib
import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Self, TypeVar

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.fit import HeadFitter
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
from prgf_tf.engine.selection import select_images
from prgf_tf.engine.settings import Settings

_ScenarioT = TypeVar("_ScenarioT", bound=Scenario)

# These bound the cache of decoded images, which spends memory to save reading them again.
_MOST_CACHED_IMAGES = 256
_MOST_CACHED_VALUES = 2**23  # 32 MB of float32
# These keys of a card do not change a model's outputs, so they are no part of its signature.
_DESCRIPTIVE_CARD_KEYS = ("source", "description", "url", "surrogates", "class_names", "class_ids")


@dataclass(frozen=True)
class Setup:
    """Holds the models and images of a run, what the checks have found, and the count of queries.

    Copies share the probe and the counter, so nothing is evaluated or counted twice.

    Attributes:
        model_probe: The target, with all that has been measured on it so far.
        counter: The count of the target's evaluations.
        inputs: What the user named.
        sample_seed: The seed of the sample of images, or None if the first images are taken.
        dataset: The images of the run. They differ from the probe's if the goal leaves some out.
        fitting: The fit of a head for each surrogate whose classes are not the target's. It is
            carried out when an attack first needs it.
        surrogates: The models whose gradients guide black-box attacks.
        traits: What the checks have learned about how the target must be probed.
        findings: The warnings and notes of the checks.
        class_names: The names of the target's classes, if they are known.
    """

    model_probe: ModelProbe
    counter: QueryCounter
    inputs: Inputs
    sample_seed: int | None
    dataset: Dataset
    fitting: HeadFitter
    surrogates: list[Classifier] = field(default_factory=list)
    traits: TargetTraits = TargetTraits()
    findings: list[Finding] = field(default_factory=list)
    class_names: Sequence[str] | None = None

    @property
    def target(self) -> Classifier:
        return self.model_probe.target

    @property
    def shape(self) -> Shape:
        """Returns the H×W×C shape that the images are brought to."""
        return self.model_probe.shape

    @property
    def dim(self) -> int:
        """Returns the number of values in one image."""
        return math.prod(self.shape)

    @property
    def images(self) -> list[str]:
        """Returns the names of the images, in their order."""
        return [entry.name for entry in self.dataset.entries]

    @property
    def is_checked(self) -> bool:
        """Returns whether the checks may probe the target, which `--nochecks` forbids."""
        return self.inputs.checks

    @property
    def is_fitted(self) -> bool:
        """Returns whether any surrogate is a backbone that gets a fitted head."""
        return any(surrogate in self.fitting.backbones for surrogate in self.surrogates)

    @property
    def places(self) -> dict[str, str]:
        """Returns a phrase on where each model runs, by the model's name."""
        return {model.name: describe_place(model) for model in (self.target, *self.surrogates)}

    def samples(self, skip: Container[str] = ()) -> Iterator[Sample]:
        """Yields the images that are not named in `skip`, resized but not yet normalised."""
        return self.dataset.samples(self.shape, self.target.framing, skip)

    def sample(self, entry: Entry) -> Sample:
        """Returns one image as `samples` would. It is cached, as an audit reads it repeatedly."""
        read = _cached_reader(self.model_probe)
        cached = read(replace(entry, label=None))
        pixels = None if cached.pixels is None else cached.pixels.copy()
        return replace(cached, label=entry.label, pixels=pixels)

    def with_surrogates(self, surrogates: list[Classifier]) -> "Setup":
        """Checks the surrogates, and returns a copy with them. This setup must have had none."""
        models = tuple(surrogates)
        new_findings = check_surrogates(self.model_probe, models, softness_for(self.shape))
        fitting = _fitting_for(self.model_probe, models, self.traits.labels_only)
        return replace(
            self, surrogates=surrogates, findings=self.findings + new_findings, fitting=fitting
        )

    def with_fewer_images(self, count: int | None) -> Self:
        """Returns the setup that a smaller `--number_images` would have given.

        A run that extends a folder is compared with the folder's record in this form.
        """
        if not count or count >= len(self.dataset.entries):
            return self
        model_probe = _probe_with_fewer_images(self.model_probe, count)
        fitting = _fitting_for(model_probe, tuple(self.surrogates), self.traits.labels_only)
        dataset = self.dataset.reduced_to(count)
        return replace(self, model_probe=model_probe, dataset=dataset, fitting=fitting)

    # What summaries and `run.json` record of the setup

    def as_record(self) -> dict[str, Any]:
        """Returns the keys of a summary's `settings` that describe the models and the images."""
        return {
            "model": self.target.name,
            **self.target.network.details(),
            "surrogates": [surrogate.name for surrogate in self.surrogates],
            **self._provenance(),
            "input_dir": self.dataset.origin,
            "labels": self.dataset.labels_from,
        }

    def fit_record(self) -> dict[str, Any] | None:
        """Returns a summary's `fit`, or None if no head has been fitted."""
        return self.fitting.as_record() if self.is_fitted else None

    def identity(self) -> dict[str, Any]:
        """Returns what identifies the target and the images, even after their files have moved."""
        network = self.target.network
        # A name may be a path, so it counts only for a model that has no fingerprint.
        name = {} if network.fingerprint else {"model": self.target.name}
        return {
            **name,
            **network.details(),
            "model_weights": model_signature(self.target),
            "number_images": len(self.dataset.entries),
            **self.dataset.digests,
        }

    def evidence(self) -> dict[str, Any]:
        """Returns the keys of a summary that tell a gate how far the figures can be trusted."""
        skipped = self.dataset.skipped
        unread_files = len(skipped.get(UNKNOWN_FORMAT, ())) + len(skipped.get(BROKEN_LINK, ()))
        return {
            "label_source": self.dataset.label_source,
            "checked": self.is_checked,
            "answers_in_checks": len(self._predictions_in_checks()),
            "files_not_read": unread_files,
        }

    def _predictions_in_checks(self) -> set[Label]:
        """Returns the different predictions that the target has made for the checks' images."""
        if not self.is_checked or not len(self.model_probe.images):
            return set()
        finite_rows = (row for row in self.model_probe.logits if np.isfinite(row).all())
        return {predict(row, self.target.is_multi_label) for row in finite_rows}

    def _provenance(self) -> dict[str, Any]:
        """Returns the models' commits, devices and declared preprocessing, as far as known."""
        revisions = [surrogate.network.revision for surrogate in self.surrogates]
        provenance = {
            "model_revision": self.target.network.revision,
            "surrogate_revisions": revisions if any(revisions) else None,
            "devices": self.places,
            "preprocessing": self.target.describe_declared(),
        }
        return {key: value for key, value in provenance.items() if value}


def load_setup(inputs: Inputs, scenario: Scenario, sample_seed: int | None = None) -> Setup:
    """Returns an unchecked setup with the target and its images, and without surrogates.

    It takes the first images, or with a `sample_seed` a random sample.
    """
    model_probe, counter = load_inputs(inputs, scenario, sample_seed)
    fitting = _fitting_for(model_probe, (), False)
    return Setup(model_probe, counter, inputs, sample_seed, model_probe.dataset, fitting)


def check_setup(
    setup: Setup, scenario: _ScenarioT, applicable_only: bool = False
) -> tuple[Setup, _ScenarioT]:
    """Fits a setup and a scenario to each other, and runs the checks.

    Args:
        setup: The loaded models and images.
        scenario: The threat and the goal, as the user gave them.
        applicable_only: Whether to leave out the images that the goal does not apply to.

    Returns:
        The setup with the findings of the checks and with the scenario's images, and the scenario
        with a number for each class and with its mask in the model's size.
    """
    model_probe = setup.model_probe
    target = model_probe.target
    surrogates = [corrected_surrogate(model_probe, each) for each in setup.surrogates]
    scenario.chosen_threat.check_shape(model_probe.shape)
    # A target that lists only its best classes may not show how many it has, but a surrogate does.
    if surrogates and target.format.is_count_assumed and not surrogates[0].is_backbone:
        surrogates[0].prepare(surrogates[0].shape_for(model_probe.shape))
        target.assume_classes(surrogates[0].num_classes)

    scenario, class_names = _with_class_numbers(scenario, model_probe)
    if scenario.mask:
        native_shape = model_probe.dataset.native_shape()
        mask = scenario.mask.framed(target.framing, model_probe.shape, native_shape)
        scenario = replace(scenario, mask=mask)
    if scenario.reject_class is not None:
        _require_room_for_rejection(target)
    dataset = _images_for(scenario, setup, applicable_only)

    traits, findings = run_checks(model_probe, dataset, surrogates, scenario, setup.is_checked)
    attack_sees_labels = isinstance(scenario, Settings) and scenario.attack.sees == "labels"
    fitting = _fitting_for(model_probe, tuple(surrogates), attack_sees_labels or traits.labels_only)
    checked_setup = replace(
        setup,
        surrogates=surrogates,
        dataset=dataset,
        traits=traits,
        findings=findings,
        fitting=fitting,
        class_names=class_names,
    )
    return checked_setup, scenario


def _with_class_numbers(
    scenario: _ScenarioT, model_probe: ModelProbe
) -> tuple[_ScenarioT, Sequence[str] | None]:
    """Returns the scenario with a number for each class, and the class names if any are known."""
    target = model_probe.target
    names = target.card.class_names or model_probe.dataset.class_names or None
    classes = Classes(target.num_classes, names, target.card.class_ids)
    numbered_scenario = scenario.numbered(partial(_class_number, classes))
    if not names and scenario != numbered_scenario:
        # The user has named a class of CIFAR-10 or ImageNet, so those are the model's classes.
        names = classes.names
    return numbered_scenario, names


def _class_number(classes: Classes, flag: str, given: ClassLike) -> int:
    """Returns the number of a class, or raises an error that blames `flag` if there is none."""
    if not isinstance(given, str):
        if given >= classes.count:
            raise InputError(f"--{flag}={given}: the model has classes 0 to {classes.count - 1}")
        return given
    try:
        return classes.parse(given)
    except LabelError as error:
        similar = difflib.get_close_matches(given, classes.names, n=1)
        hint = f"; did you mean {similar[0]}?" if similar and not classes.knows(given) else ""
        raise InputError(f"--{flag}: {error}{hint}") from error


def _require_room_for_rejection(target: Classifier) -> None:
    """Raises an error unless the target picks one class, and has two besides the reject class."""
    if target.is_multi_label:
        raise InputError(
            "--reject_class: the model is multi-label, so no class stands for a rejection"
        )
    if target.num_classes < 3:
        raise InputError("--reject_class: the model has only one other class, so it cannot err")


def _images_for(scenario: Scenario, setup: Setup, applicable_only: bool) -> Dataset:
    """Returns the images of the source classes, and if asked only those the goal applies to."""
    goal = scenario.chosen_goal(setup.target.is_multi_label)
    sources = scenario.source_classes
    # The base class's `applies_to` takes every image, so only an override can leave any out.
    goal_filters = applicable_only and type(goal).applies_to is not Goal.applies_to
    if not sources and not goal_filters:
        return setup.model_probe.dataset

    def is_wanted(label: Label) -> bool:
        if sources and not np.isin(label, sources).any():
            return False
        return not goal_filters or goal.applies_to(label)

    count = setup.inputs.number_images
    return select_images(setup.model_probe, is_wanted, count, setup.sample_seed)


def model_signature(model: Classifier) -> list[Any]:
    """Returns a model's hash or else its name, and the keys of its card that change its outputs."""
    card_keys = {
        key: value
        for key, value in vars(model.undefended.card).items()
        if value and key not in _DESCRIPTIVE_CARD_KEYS
    }
    if model.chosen_by == SEARCH:
        card_keys[SEARCH] = True
    return [model.network.fingerprint or model.name, card_keys]


# The results of the following functions are kept on the probe, so all copies of a setup share them.


@cached_on_probe
def _cached_reader(model_probe: ModelProbe) -> Callable[[Entry], Sample]:
    """Returns a function that reads an image, and keeps the last ones that it has read."""
    shape = model_probe.shape
    capacity = min(_MOST_CACHED_IMAGES, _MOST_CACHED_VALUES // math.prod(shape))
    read = partial(Entry.sample, shape=shape, framing=model_probe.target.framing)
    return lru_cache(capacity)(read)


@cached_on_probe
def _probe_with_fewer_images(model_probe: ModelProbe, count: int) -> ModelProbe:
    return ModelProbe(model_probe.target, model_probe.dataset.reduced_to(count), model_probe.shape)


@cached_on_probe
def _fitting_for(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], sees_labels: bool
) -> HeadFitter:
    """Returns the fit of those surrogates that need a head. It may be limited to seeing labels."""
    target = model_probe.target
    backbones = [surrogate for surrogate in surrogates if surrogate.needs_head_for(target)]
    return HeadFitter(target, backbones, model_probe.dataset, model_probe.shape, sees_labels)
