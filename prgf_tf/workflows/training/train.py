"""Runs the training of a planned hardening, saves the result and summarises what happened."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import InputError, RunError, brief
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.engine.checks.hardening import collapse_in_training, few_images, no_gain, price_limit
from prgf_tf.engine.summary import versions
from prgf_tf.results.saved_files import FORMAT_VERSION, HARDENING, read_json
from prgf_tf.workflows.training import class_balance
from prgf_tf.workflows.training.folder import HardeningFolder
from prgf_tf.workflows.training.plan import HardeningPlan
from prgf_tf.workflows.training.recipe import choose_recipe
from prgf_tf.workflows.training.schedule import TrainingSchedule
from prgf_tf.workflows.training.split import TrainingBatch
from prgf_tf.workflows.training.state import TrainingState
from prgf_tf.workflows.training.trainer import Trainer
from prgf_tf.workflows.training.validation import ValidationScore

# Choosing the learning rate and the augmentation may take this share of the training's time.
_RECIPE_TIME_SHARE = 0.25
# With fewer validation images than this, a lack of gain does not show that a training has failed.
_MIN_IMAGES_TO_SHOW_FAILURE = 10


class HardenedModel(NamedTuple):
    """Holds the result of a training."""

    model: Any  # a trained copy, of the same framework and class as the given model
    summary: dict[str, Any]  # the content of `hardening.json`


def train(
    plan: HardeningPlan,
    clock: Clock,
    folder: HardeningFolder | None = None,
    callbacks: Sequence[Any] = (),
    verbose: Any = "auto",
) -> HardenedModel:
    """Trains a copy of the given model, and returns it with the best weights that were validated.

    With a `folder`, the training resumes from its checkpoint and saves the result there. If the
    folder already holds a finished training, that is loaded instead. `callbacks` and `verbose` go
    to Keras's `fit`.
    """
    if folder and folder.is_trained:
        return _load_finished(plan, folder)
    try:
        state = _fit(plan, clock, folder, list(callbacks), verbose)
    except (tf.errors.ResourceExhaustedError, *plan.trainable.memory_errors) as error:
        raise RunError(f"a batch of {plan.batch_size} does not fit; lower --batch_size") from error
    except tf.errors.OpError as error:
        raise RunError(f"the training failed: {brief(error)}") from error

    model = plan.trainable.copy_with_weights(state.best_weights)
    summary = _summary(plan, state)
    if folder:
        folder.save_held_out_names(plan.split)
        files, card = plan.trainable.serialise(model)
        if card is not None:
            card = plan.relocate_custom_objects(card, folder.path)
        folder.save_model(files, card, summary)
    return HardenedModel(model, summary)


def _load_finished(plan: HardeningPlan, folder: HardeningFolder) -> HardenedModel:
    try:
        model = plan.trainable.copy_with_saved_weights(folder.weights_file)
    except InputError as error:
        raise InputError(f"{error}; add --overwrite") from error
    return HardenedModel(model, read_json(folder.path / HARDENING))


def _fit(
    plan: HardeningPlan,
    clock: Clock,
    folder: HardeningFolder | None,
    callbacks: list[Any],
    verbose: Any,
) -> TrainingState:
    """Starts or resumes the training, runs it to its end, and returns its final state."""
    seed = plan.options.seed
    first_batch = next(plan.split.training_batches(plan.batch_size, [seed]))
    trainer = plan.trainable.make_trainer(first_batch.images, plan.options.keep_frozen, seed)
    checkpoint = folder.load_checkpoint() if folder else None
    if checkpoint is None:
        state = _initial_state(plan, trainer, clock)
    else:
        state, trainer_state = checkpoint
        trainer.set_state(trainer_state)

    def save_checkpoint() -> None:
        if folder:
            folder.save_checkpoint(state, trainer.get_state())

    schedule = TrainingSchedule(plan, trainer, state, clock, save_checkpoint, callbacks)
    # The seeds include the step, so a resumed training does not repeat its first batches.
    augmentation_rng = np.random.default_rng([seed, state.steps, 1])
    plain_batches = plan.split.training_batches(plan.batch_size, [seed, state.steps])
    batches = (state.recipe.augment(batch, augmentation_rng) for batch in plain_batches)
    # `tf.data` could prefetch too, but its thread would run Python, and that could hang the process
    # when the training is stopped.
    with ThreadPoolExecutor(1) as reader:
        trainer.fit(
            partial(schedule.train_step, _prefetched(batches, reader)),
            [schedule, *callbacks],
            epochs=plan.epochs,
            initial_epoch=state.steps // plan.steps_per_epoch,
            steps_per_epoch=plan.steps_per_epoch,
            verbose=verbose,
        )
    schedule.try_blends()
    return state


def _initial_state(plan: HardeningPlan, trainer: Trainer, clock: Clock) -> TrainingState:
    """Chooses the recipe and the class weights for a training that starts from the beginning."""
    split = plan.split
    recipe_clock = clock.share(_RECIPE_TIME_SHARE)
    recipe = choose_recipe(trainer, split, plan.batch_size, plan.options.seed, recipe_clock)
    weights = class_balance.initial_weights(split.training_group_sizes, trainer.is_multi_label)
    return TrainingState(recipe, weights.tolist())


def _prefetched(
    batches: Iterator[TrainingBatch], reader: ThreadPoolExecutor
) -> Iterator[TrainingBatch]:
    """Yields the endless batches, while the reader's thread prepares the next one."""
    upcoming = reader.submit(next, batches)
    while True:
        batch = upcoming.result()
        upcoming = reader.submit(next, batches)
        yield batch


def _summary(plan: HardeningPlan, state: TrainingState) -> dict[str, Any]:
    """Returns the content of `hardening.json` as it is before any audit."""
    dataset = plan.split.model_probe.dataset
    recipe = state.recipe
    too_costly = state.too_costly
    summary = {
        "format_version": FORMAT_VERSION,
        "settings": {
            "model": plan.target.name,
            "input_dir": dataset.origin,
            "labels": dataset.labels_from,
            **plan.options.as_record(),
            "epochs": plan.epochs,
            "batch_size": plan.batch_size,
            "learning_rate": recipe.learning_rate,
            "shifts": bool(recipe.shifted_classes),
            "flips": bool(recipe.flipped_classes),
            "shifted_classes": recipe.shifted_classes,
            "flipped_classes": recipe.flipped_classes,
        },
        **plan.split.as_record(),
        "steps_taken": state.steps,
        "steps_planned": plan.total_steps,
        # These two are indices into "validation".
        "chosen": state.scores.index(state.best),
        "too_costly": None if too_costly is None else state.scores.index(too_costly),
        "validation": [score._asdict() for score in state.scores],
        "versions": versions(),
    }
    return summary | summary_keys(training_findings(summary))


def training_findings(summary: dict[str, Any]) -> list[Finding]:
    """Returns the warnings and notes that follow from the training alone, without any audit.

    They are derived from the summary, so a finished training that is loaded gets the same ones.
    """
    scores = [ValidationScore(**record) for record in summary["validation"]]
    given = scores[0]
    chosen = scores[summary["chosen"]]

    # A collapse that the training has recovered from is no fault, unless nothing was gained.
    if chosen is given:
        has_collapsed = any(score.has_collapsed for score in scores)
    else:
        trained_scores = [score for score in scores if not score.is_blend]
        has_collapsed = trained_scores[-1].has_collapsed
    findings = [*collapse_in_training(has_collapsed and not given.has_collapsed, chosen.progress)]

    is_no_better = sum(chosen.robust_accuracy) <= sum(given.robust_accuracy)
    had_room_to_gain = min(given.robust_accuracy) < given.clean_accuracy
    could_gain = given.images >= _MIN_IMAGES_TO_SHOW_FAILURE and had_room_to_gain
    findings += no_gain(is_no_better, summary["steps_taken"], could_gain)

    if summary["too_costly"]:
        costly = scores[summary["too_costly"]]
        findings += price_limit(
            str(costly.harm), chosen.mean_robust_accuracy, costly.mean_robust_accuracy
        )
    return findings + few_images(summary["training_images"])
