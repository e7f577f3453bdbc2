"""A hardening from start to end: plan it, train, and audit the model before and after."""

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
from prgf_tf.workflows.training.hardening import train
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.plan import HardeningPlan, plan_hardening

_SHARE_FOR_TRAINING = 0.65  # of a time limit, where audits follow


def run_hardening(
    inputs: Inputs,
    options: HardeningOptions,
    running: RunOptions,
    observer: Observer,
    callbacks: Sequence[Any] = (),
) -> tuple[Any, Assessment]:
    """Does the work of `prgf harden` and `prgf_tf.harden`, and returns the model too."""
    if options.audit_images and not running.folder:
        raise InputError("`audit_images` needs an `output_dir`, where the audits are written")
    with on_device(running.local_device):
        plan = plan_hardening(inputs, options)
        _announce(plan, observer)
        with open_folder(running.folder, "harden", running.overwrite) as output:
            folder, clock = plan.folder_in(output) if output else None, options.clock
            if folder and folder.has_begun:
                observer.say(
                    "The training is done already; --overwrite would train anew."
                    if folder.is_trained
                    else "The training resumes."
                )
            turn = clock.share(_SHARE_FOR_TRAINING) if options.audit_images else clock
            result = train(plan, turn, folder, callbacks, _keras_verbosity(observer))
            if folder:
                observer.say(f"Written: {folder.model_file or folder.weights_file}")
            if folder and options.audit_images:
                return result.model, assess(plan, result, folder, clock, observer, running.command)
    return result.model, Assessment(result.summary, [], [])


def _announce(plan: HardeningPlan, observer: Observer) -> None:
    sizes = (
        f"{t.name} at {t.for_epsilons([e]).name_epsilon(e)}"
        for t, e in plan.options.epsilon.items()
    )
    observer.say(f"Hardening {plan.target.name} against {' and '.join(sizes)}")
    announce_setup(plan.setup, observer)
    observer.say(
        "{training_images:,} images train, {validation_images:,} choose the weights, and "
        "{test_images:,} are kept for the audits.".format(**plan.split.as_record())
    )
    if plan.split.copies:
        observer.say(f"{plan.split.copies:,} copies of held-out images are left out.")
    price = 100 * plan.options.max_clean_loss
    observer.say(f"It may cost {price:.3g} points of clean accuracy (--max_clean_loss).")


def _keras_verbosity(observer: Observer) -> int:
    """Returns Keras's setting for its bar where someone watches, or else for a line an epoch."""
    if not observer.shows_progress:
        return 0
    return 1 if is_interactive() else 2
