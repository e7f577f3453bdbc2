"""Runs a hardening from start to end: it plans, trains, and audits the model before and after."""

from collections.abc import Sequence
from typing import Any

from prgf_tf.classifiers.device import on_device
from prgf_tf.core.errors import InputError
from prgf_tf.core.progress import is_interactive
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.output_folder import open_folder
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.starting import announce_setup
from prgf_tf.workflows.training.assessment import Assessment, assess
from prgf_tf.workflows.training.folder import HardeningFolder
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.plan import HardeningPlan, plan_hardening
from prgf_tf.workflows.training.train import train

# Where audits follow, the training gets this share of a time limit and they get the rest.
_TRAINING_TIME_SHARE = 0.65


def run_hardening(
    inputs: Inputs,
    options: HardeningOptions,
    running: RunOptions,
    observer: Observer,
    callbacks: Sequence[Any] = (),
) -> tuple[Any, Assessment]:
    """Does the work of `prgf harden` and `prgf_tf.harden`.

    Returns the hardened model and its assessment. If no audits were asked for, the assessment
    holds only the summary of the training. `callbacks` go to Keras's `fit`.
    """
    if options.audit_images and not running.folder:
        raise InputError("`audit_images` needs an `output_dir`, where the audits are written")
    with on_device(running.local_device):
        plan = plan_hardening(inputs, options)
        _announce_plan(plan, observer)
        with open_folder(running.folder, "harden", running.overwrite) as output:
            folder = plan.claim_folder(output) if output else None
            clock = options.clock
            if folder:
                _announce_earlier_work(folder, observer)

            training_clock = clock.share(_TRAINING_TIME_SHARE) if options.audit_images else clock
            hardened = train(plan, training_clock, folder, callbacks, _keras_verbosity(observer))
            if folder:
                observer.say(f"Written: {folder.model_file or folder.weights_file}")

            if folder and options.audit_images:
                assessment = assess(plan, hardened, folder, clock, observer, running.command)
            else:
                assessment = Assessment(hardened.summary, lines=[], audits=[])
    return hardened.model, assessment


def _announce_plan(plan: HardeningPlan, observer: Observer) -> None:
    """Tells the user the threats, the split of the images and the allowed loss of accuracy."""
    threats = []
    for threat, epsilon in plan.options.epsilon.items():
        size = threat.for_epsilons([epsilon]).name_epsilon(epsilon)
        threats.append(f"{threat.name} at {size}")
    observer.say(f"Hardening {plan.target.name} against {' and '.join(threats)}")
    announce_setup(plan.setup, observer)

    split = plan.split
    observer.say(
        f"{len(split.training):,} images train, {len(split.validation):,} choose the weights, and "
        f"{len(split.test.entries):,} are kept for the audits."
    )
    if split.duplicate_count:
        observer.say(f"{split.duplicate_count:,} copies of held-out images are left out.")
    points = 100 * plan.options.max_clean_loss
    observer.say(f"It may cost {points:.3g} points of clean accuracy (--max_clean_loss).")


def _announce_earlier_work(folder: HardeningFolder, observer: Observer) -> None:
    """Tells the user if the folder already holds a finished or an interrupted training."""
    if folder.is_trained:
        observer.say("The training is done already; --overwrite would train anew.")
    elif folder.has_checkpoint:
        observer.say("The training resumes.")


def _keras_verbosity(observer: Observer) -> int:
    """Returns `verbose` for `fit`: 0 is silent, 1 a progress bar, and 2 a line per epoch."""
    if not observer.shows_progress:
        return 0
    return 1 if is_interactive() else 2
