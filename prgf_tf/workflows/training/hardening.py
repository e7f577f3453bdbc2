"""Runs the training of a planned hardening, and sums it up."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import InputError, RunError, brief
from prgf_tf.core.files import json_text
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.engine.checks.hardening import collapse_in_training, few_images, no_gain, price_limit
from prgf_tf.engine.summary import versions
from prgf_tf.results.saved_files import FORMAT_VERSION, HARDENING, read_json
from prgf_tf.workflows.training import class_balance
from prgf_tf.workflows.training.course import Course
from prgf_tf.workflows.training.folder import HELD_OUT, HardeningFolder
from prgf_tf.workflows.training.plan import HardeningPlan
from prgf_tf.workflows.training.recipe import choose_recipe
from prgf_tf.workflows.training.schedule import Schedule
from prgf_tf.workflows.training.split import TrainingBatch
from prgf_tf.workflows.training.validation import ValidationScore

_SHARE_FOR_THE_RECIPE = 0.25  # of a time limit
_FEWEST_TO_JUDGE = 10  # validation images, to show that a training has failed


class Hardened(NamedTuple):
    model: Any  # of the given model's library and class
    summary: dict[str, Any]


def train(
    plan: HardeningPlan,
    clock: Clock,
    folder: HardeningFolder | None = None,
    callbacks: Sequence[Any] = (),
    verbose: Any = "auto",
) -> Hardened:
    """Returns a trained copy of the model. It resumes from the folder, and saves there."""
    if folder and folder.is_trained:
        try:
            model = plan.trainable.copy_from(folder.weights_file)
        except InputError as error:
            raise InputError(f"{error}; add --overwrite") from error
        return Hardened(model, read_json(folder.path / HARDENING))
    try:
        course = _fit(plan, clock, folder, list(callbacks), verbose)
    except (tf.errors.ResourceExhaustedError, *plan.trainable.memory_errors) as error:
        raise RunError(f"a batch of {plan.batch_size} does not fit; lower --batch_size") from error
    except tf.errors.OpError as error:
        raise RunError(f"the training failed: {brief(error)}") from error
    model, summary = plan.trainable.copy_with(course.best_weights), _summary(plan, course)
    if folder:
        parts = {"validation": plan.split.validation, "test": plan.split.test.entries}
        folder.output.write(HELD_OUT, json_text({k: [e.name for e in v] for k, v in parts.items()}))
        files, card = plan.trainable.files(model)
        folder.save_model(files, card and plan.with_own_layers_found(card, folder.path), summary)
    return Hardened(model, summary)


def _fit(
    plan: HardeningPlan,
    clock: Clock,
    folder: HardeningFolder | None,
    callbacks: list[Any],
    verbose: Any,
) -> Course:
    split, size, options = plan.split, plan.batch_size, plan.options
    first = next(split.training_batches(size, [options.seed]))
    trainer = plan.trainable.trainer(first.images, options.keep_frozen, options.seed)
    if saved := folder and folder.checkpoint():
        course, state = saved
        trainer.restore(state)
    else:
        recipe = choose_recipe(
            trainer, split, size, options.seed, clock.share(_SHARE_FOR_THE_RECIPE)
        )
        weights = class_balance.first_weights(split.group_sizes, trainer.is_multi_label)
        course = Course(recipe, weights.tolist())

    def save() -> None:
        if folder:
            folder.save_checkpoint(course, trainer.state())

    schedule = Schedule(plan, trainer, course, clock, save, callbacks)
    rng = np.random.default_rng([options.seed, course.steps, 1])
    plain = split.training_batches(size, [options.seed, course.steps])
    batches = (course.recipe.augmented(batch, rng) for batch in plain)
    # A thread of `tf.data` that runs Python could hang the process when the training is stopped.
    with ThreadPoolExecutor(1) as reader:
        trainer.fit(
            partial(schedule.step, _read_ahead(batches, reader)),
            [schedule, *callbacks],
            epochs=plan.epochs,
            initial_epoch=course.steps // plan.steps_an_epoch,
            steps_per_epoch=plan.steps_an_epoch,
            verbose=verbose,
        )
    schedule.blend()
    return course


def _read_ahead(
    batches: Iterator[TrainingBatch], reader: ThreadPoolExecutor
) -> Iterator[TrainingBatch]:
    """Yields the endless batches, while the reader makes the next one."""
    coming = reader.submit(next, batches)
    while True:
        batch, coming = coming.result(), reader.submit(next, batches)
        yield batch


def _summary(plan: HardeningPlan, course: Course) -> dict[str, Any]:
    recipe, costly = course.recipe, course.costly
    summary = {
        "format_version": FORMAT_VERSION,
        "settings": {
            "model": plan.target.name,
            "input_dir": plan.split.model_probe.dataset.origin,
            "labels": plan.split.model_probe.dataset.labels_from,
            **plan.options.as_record(),
            "epochs": plan.epochs,
            "batch_size": plan.batch_size,
            "learning_rate": recipe.learning_rate,
            "shifts": bool(recipe.shifted),
            "flips": bool(recipe.flipped),
            "shifted_classes": recipe.shifted,
            "flipped_classes": recipe.flipped,
        },
        **plan.split.as_record(),
        "steps_taken": course.steps,
        "steps_planned": plan.epochs * plan.steps_an_epoch,
        "chosen": course.scores.index(course.best),
        "too_costly": costly and course.scores.index(costly),
        "validation": [score._asdict() for score in course.scores],
        "versions": versions(),
    }
    return summary | summary_keys(findings_of(summary))


def findings_of(summary: dict[str, Any]) -> list[Finding]:
    """Returns what the training itself has shown."""
    scores = [ValidationScore(**each) for each in summary["validation"]]
    first, best = scores[0], scores[summary["chosen"]]
    last = [score for score in scores if not score.is_blend][-1]
    could_gain = (
        first.images >= _FEWEST_TO_JUDGE and min(first.robust_accuracy) < first.clean_accuracy
    )
    # A collapse that the training has recovered from is no fault, unless nothing was gained.
    has_collapsed = any(score.has_collapsed for score in (scores if best is first else [last]))
    findings = [
        *collapse_in_training(has_collapsed and not first.has_collapsed, best.progress),
        *no_gain(
            sum(best.robust_accuracy) <= sum(first.robust_accuracy),
            summary["steps_taken"],
            could_gain,
        ),
    ]
    if summary["too_costly"]:
        costly = scores[summary["too_costly"]]
        accuracies = (float(np.mean(score.robust_accuracy)) for score in (best, costly))
        findings += price_limit(str(costly.harm), *accuracies)
    return findings + few_images(summary["training_images"])
