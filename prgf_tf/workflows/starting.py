"""What every workflow does at its start: it says what it has loaded, and opens an executor."""

import contextlib
from contextlib import AbstractContextManager

from prgf_tf.data.dataset import NOT_IMAGES
from prgf_tf.data.sources import describe_skipped
from prgf_tf.engine.cluster import RayExecutor
from prgf_tf.engine.executor import Executor
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.options import RunOptions
from prgf_tf.engine.setup import Setup
from prgf_tf.workflows.observer import Observer


def open_executor(running: RunOptions, observer: Observer) -> AbstractContextManager[Executor]:
    """Returns a context with an executor on Ray, if that is asked for, or else in this process."""
    if not running.uses_ray:
        return contextlib.nullcontext(LocalExecutor(running))
    if running.ray_address:
        observer.say(f"Ray's workers choose their own device, by --device={running.device}.")
    return RayExecutor(
        running.workers,
        running.ray_address,
        running,
        running.ray_timeout,
        lambda message: observer.warn([message]),
    )


def describe_models(setup: Setup) -> str:
    """Returns the names of the target and its surrogates, for a title."""
    target = setup.target.name
    if (version := setup.target.network.details().get("model_version")) is not None:
        target += f" (version {version})"
    names = [
        f"{each.name} as a backbone" if each in setup.fitting.backbones else each.name
        for each in setup.surrogates
    ]
    return f"{target}, guided by {', '.join(names)}" if names else target


def announce_setup(setup: Setup, observer: Observer) -> None:
    """Says which images are taken, how the models get them, and what the checks have found."""
    dataset, taken = setup.dataset, len(setup.images)
    if taken < dataset.size:
        which = "a random sample of" if dataset.is_sampled else "the first"
        observer.say(f"Taking {which} {taken} of {dataset.size} images (--number_images).")
    size = "x".join(map(str, setup.shape))
    reading = f" ({dataset.label_reading})" if dataset.label_reading else ""
    observer.say(f"{taken} images at {size}; labels from {dataset.labels_from}{reading}")
    for model in dict.fromkeys([setup.target, *setup.surrogates]):
        if declared := model.describe_declared(with_framing=model is setup.target):
            revision = f" at {commit[:7]}" if (commit := model.network.revision) else ""
            observer.say(f"{model.name}{revision}: {declared}")
    for name, place in setup.places.items():
        observer.say(f"{name} runs {place}")
    if others := dataset.skipped.get(NOT_IMAGES):  # a check speaks of the other skipped files
        observer.say(describe_skipped({NOT_IMAGES: others}))
    observer.warn(setup.findings)
