"""Plans a hardening, and trains the model."""

import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.core.clock import Clock
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError, RunError, brief
from prgf_tf.core.files import json_text
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.core.shapes import is_large
from prgf_tf.data.class_folders import IN_SORTED_ORDER
from prgf_tf.data.dataset import PREDICTIONS, Dataset, classes_in
from prgf_tf.data.streams import is_stream, spooled
from prgf_tf.engine.checks.hardening import collapse_in_training, few_images, no_gain
from prgf_tf.engine.inputs import bands_of
from prgf_tf.engine.options import Inputs, is_path
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.engine.setup import Setup, checked_for, load_setup
from prgf_tf.engine.summary import versions
from prgf_tf.results.saved_files import FORMAT_VERSION, HARDENING, read_json
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.training.folder import HELD_OUT, HardeningFolder
from prgf_tf.workflows.training.keras_copies import (
    copy_of,
    declare_tags,
    keras_model_of,
    saved_bytes,
    unfrozen,
)
from prgf_tf.workflows.training.live_model import LiveModel
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.recipe import TRIAL_STEPS, choose_recipe
from prgf_tf.workflows.training.schedule import Course, Schedule
from prgf_tf.workflows.training.split import Batch, Split, split_images
from prgf_tf.workflows.training.trainer import Trainer
from prgf_tf.workflows.training.validation import Score

_BATCH_SIZE = {False: 64, True: 16}  # by whether the images are large
_EPOCHS, _FEWEST_STEPS = 30, 300
_JUDGING_BATCHES = 4
_SHARE_FOR_THE_RECIPE = 0.25  # of a time limit


class Hardened(NamedTuple):
    model: keras.Model
    summary: dict[str, Any]


@dataclass(frozen=True)
class HardeningPlan:
    options: HardeningOptions
    split: Split
    setup: Setup  # the given model and all the images, checked

    @property
    def target(self) -> Classifier:
        return self.split.model_probe.target

    @property
    def card(self) -> Card:
        """What the result needs to be read as the given model is."""
        model = self.split.model_probe.model
        url, surrogates = model.card.url, model.card.surrogates
        card = replace(
            model.card,
            defence=self.target.card.defence,
            url=url and without_secrets(url),
            surrogates=surrogates and tuple(map(without_secrets, surrogates)),
        )
        if model.range_is_inferred:
            return replace(card, input_range=None)
        has_overruled_its_layers = (model.declared_top or 1) > 1 and not card.input_range
        return replace(card, input_range=(0, 1)) if has_overruled_its_layers else card

    @property
    def batch_size(self) -> int:
        usual = min(_BATCH_SIZE[is_large(self.split.model_probe.shape)], len(self.split.training))
        return max(self.options.batch_size or usual, len(self.options.epsilons))

    @property
    def steps_an_epoch(self) -> int:
        return math.ceil(len(self.split.training) / self.batch_size)

    @property
    def epochs(self) -> int:
        return self.options.epochs or max(_EPOCHS, math.ceil(_FEWEST_STEPS / self.steps_an_epoch))

    def folder_in(self, output: OutputFolder) -> HardeningFolder:
        network, split = self.split.model_probe.model.network, self.split
        identity = {
            **self.options.as_record(),
            "weights": network.fingerprint,
            "card_keys": asdict(replace(self.card, source=None)),
            **split.model_probe.dataset.digests,
            "test_images": split.test.digests,
        }
        source = self.target.recipe and self.target.recipe.card.source
        folder = HardeningFolder(output, identity, source)
        inputs = {*split.model_probe.dataset.real_files, *split.test.real_files}
        output.clear_subfolders((output.path / side for side in ("before", "after")), inputs)
        return folder


def plan_hardening(inputs: Inputs, options: HardeningOptions) -> HardeningPlan:
    """Loads and checks the model, and splits the images for training, validation and audits."""
    target = load_model(inputs.model, options=inputs.options, **inputs.card)
    keras_model_of(target)
    if not is_path(inputs.images) and is_stream(inputs.images):
        values = None if is_path(inputs.labels) else inputs.labels
        images = spooled(inputs.images, values, bands_of(target))
        inputs = replace(inputs, images=images, labels=inputs.labels if values is None else None)
    scenario = AuditOptions(threat=next(iter(options.epsilons)))
    loaded = load_setup(replace(inputs, model=target, card={}), scenario, options.seed)
    setup, _ = checked_for(loaded, scenario)
    test = None if options.test_images is None else _test_images(loaded, options, scenario)
    split = split_images(loaded.model_probe, options.audit_images, options.seed, test)
    return HardeningPlan(options, split, setup)


def _test_images(loaded: Setup, options: HardeningOptions, scenario: AuditOptions) -> Dataset:
    """Returns the images for the audits, with their classes numbered as the training images'."""
    training, labels = loaded.dataset, options.test_labels
    if labels is None and loaded.inputs.asks_for_predictions:
        labels = PREDICTIONS
    test = replace(
        loaded.inputs,
        model=loaded.target,
        images=options.test_images,
        labels=labels,
        number_images=options.audit_images,
        class_names=training.class_names,
    )
    try:
        dataset = load_setup(test, scenario, options.seed).dataset
    except InputError as error:
        message = str(error).replace("--labels", "--test_labels")
        raise InputError(message.replace("--input_dir", "--test_dir")) from error
    if dataset.label_source == "none" and training.label_source == "user":
        raise InputError(
            f"--test_dir: {dataset.origin} has no labels, while the training images have. Give "
            "--test_labels=FILE, or --test_labels=predictions for the given model's own answers"
        )
    if dataset.labels_from == IN_SORTED_ORDER:
        _refuse_other_numbering(dataset, training)
    return dataset


def _refuse_other_numbering(test: Dataset, training: Dataset) -> None:
    """Refuses a sorted order that a label file of the training images contradicts."""
    numbers = {name: number for number, name in enumerate(test.class_names)}
    labels: dict[str, set[int]] = {}
    for entry in training.entries:
        for folder in numbers.keys() & entry.name.split("/")[:-1]:
            labels.setdefault(folder, set()).update(classes_in([entry.label]))
    for folder, classes in sorted(labels.items()):
        if classes and numbers[folder] not in classes:
            raise InputError(
                f"--test_dir: {folder} is class {numbers[folder]} in sorted order, but the "
                f"training images in that folder have label {min(classes)}. List the model's "
                "classes in their order, one a line, in a file for --test_labels"
            )


def train(
    plan: HardeningPlan,
    clock: Clock,
    folder: HardeningFolder | None = None,
    callbacks: Sequence[Any] = (),
    verbose: Any = "auto",
) -> Hardened:
    """Returns a trained copy of the model. It resumes from the folder, and saves there."""
    model = copy_of(keras_model_of(plan.target))
    if folder and folder.is_trained:
        folder.load_weights(model)
        declare_tags(model, plan.target)
        return Hardened(model, read_json(folder.path / HARDENING))
    try:
        with unfrozen(model):
            course = _fit(model, plan, clock, folder, callbacks, verbose)
    except tf.errors.ResourceExhaustedError as error:
        raise RunError(f"a batch of {plan.batch_size} does not fit; lower --batch_size") from error
    except tf.errors.OpError as error:
        raise RunError(f"the training failed: {brief(error)}") from error
    model.set_weights(course.best_weights)
    declare_tags(model, plan.target)
    summary = _summary(plan, course)
    if folder:
        parts = {"validation": plan.split.validation, "test": plan.split.test.entries}
        folder.output.write(HELD_OUT, json_text({k: [e.name for e in v] for k, v in parts.items()}))
        folder.save_model(saved_bytes(model), plan.card, summary)
    return Hardened(model, summary)


def _fit(
    model: keras.Model,
    plan: HardeningPlan,
    clock: Clock,
    folder: HardeningFolder | None,
    callbacks: Sequence[Any],
    verbose: Any,
) -> Course:
    split, size, seed = plan.split, plan.batch_size, plan.options.seed
    if not model.trainable_weights:
        raise InputError(f"{plan.target.name} has no weights that can be trained")
    live = LiveModel(model, replace(plan.card, defence=None))
    live.prepare(split.model_probe.shape)
    trainer = Trainer(live, split.model_probe.shape, plan.options)
    if saved := folder and folder.checkpoint():
        course, state = saved
        trainer.restore(state)
    else:
        first = itertools.islice(
            split.training_batches(size, [seed]), TRIAL_STEPS + _JUDGING_BATCHES
        )
        trial = clock.share(_SHARE_FOR_THE_RECIPE)
        recipe = choose_recipe(trainer, list(first), len(split.training), lambda: trial.left <= 0)
        course = Course(recipe)

    def save() -> None:
        if folder:
            folder.save_checkpoint(course, trainer.state())

    per_epoch = plan.steps_an_epoch
    schedule = Schedule(trainer, course, split, size, plan.epochs * per_epoch, clock, save)
    batches = split.training_batches(size, [seed, course.steps])
    with ThreadPoolExecutor(1) as reader:
        trainer.fit(
            _as_dataset(_read_ahead(batches, reader), trainer.signature),
            epochs=plan.epochs,
            initial_epoch=course.steps // per_epoch,
            steps_per_epoch=per_epoch,
            callbacks=[schedule, *callbacks],
            shuffle=False,
            verbose=verbose,
        )
    return course


def _read_ahead(batches: Iterator[Batch], reader: ThreadPoolExecutor) -> Iterator[Batch]:
    """Yields the endless batches, while the reader makes the next one."""
    coming = reader.submit(next, batches)
    while True:
        batch, coming = coming.result(), reader.submit(next, batches)
        yield batch


def _as_dataset(batches: Iterator[Batch], specs: Sequence[tf.TensorSpec]) -> tf.data.Dataset:
    """Returns the batches as a dataset that has no thread of its own.

    A thread of `tf.data` that runs Python can hang the process when the training is stopped.
    `from_generator` would retune the process's malloc, and so slow all that follows.
    """

    def take(_: tf.Tensor) -> tuple[tf.Tensor, ...]:
        taken = tf.numpy_function(lambda: list(next(batches)), [], [each.dtype for each in specs])
        return tuple(tf.ensure_shape(t, each.shape) for t, each in zip(taken, specs, strict=True))

    options = tf.data.Options()
    options.autotune.enabled = False
    options.experimental_optimization.apply_default_optimizations = False
    dataset = tf.data.Dataset.counter().map(tf.autograph.experimental.do_not_convert(take))
    return dataset.with_options(options)


def _summary(plan: HardeningPlan, course: Course) -> dict[str, Any]:
    summary = {
        "format_version": FORMAT_VERSION,
        "settings": {
            "model": plan.target.name,
            "input_dir": plan.split.model_probe.dataset.origin,
            "labels": plan.split.model_probe.dataset.labels_from,
            **plan.options.as_record(),
            "epochs": plan.epochs,
            "batch_size": plan.batch_size,
            **course.recipe._asdict(),
        },
        **plan.split.as_record(),
        "steps_taken": course.steps,
        "steps_planned": plan.epochs * plan.steps_an_epoch,
        "chosen": course.scores.index(course.best),
        "validation": [score._asdict() for score in course.scores],
        "versions": versions(),
    }
    return summary | summary_keys(findings_of(summary))


def findings_of(summary: dict[str, Any]) -> list[Finding]:
    """Returns what the training itself has shown."""
    scores = [Score(**each) for each in summary["validation"]]
    first, best, last = scores[0], scores[summary["chosen"]], scores[-1]
    return [
        *collapse_in_training(last.has_collapsed and not first.has_collapsed, best.progress),
        *no_gain(best.merit <= first.merit, summary["steps_taken"]),
        *few_images(summary["training_images"]),
    ]
