"""Does what workflows have in common at their start: announces the setup, and opens an executor."""

import contextlib
from contextlib import AbstractContextManager

from prgf_tf.data.dataset import NOT_IMAGES
from prgf_tf.data.sources import describe_skipped
from prgf_tf.engine.cluster import RayExecutor
from prgf_tf.engine.executor import Executor, LocalExecutor
from prgf_tf.engine.options import RunOptions
from prgf_tf.engine.setup import Setup
from prgf_tf.workflows.observer import Observer

_SHORT_COMMIT_LENGTH = 7  # as git abbreviates a hash


def open_executor(running: RunOptions, observer: Observer) -> AbstractContextManager[Executor]:
    """Returns a context that gives a Ray executor if one is asked for, or else a local one."""
    if not running.uses_ray:
        return contextlib.nullcontext(LocalExecutor(running))
    if running.ray_address:
        observer.say(f"Ray's workers choose their own device, by --device={running.device}.")
    return RayExecutor(
        workers=running.workers,
        address=running.ray_address,
        device=running,
        start_timeout=running.ray_timeout,
        warn=lambda message: observer.warn([message]),
    )


def describe_models(setup: Setup) -> str:
    """Returns a phrase for a title, such as "a.keras, guided by b.keras"."""
    target = setup.target.name
    version = setup.target.network.details().get("model_version")
    if version is not None:
        target += f" (version {version})"
    if not setup.surrogates:
        return target
    surrogates = [
        f"{model.name} as a backbone" if model in setup.fitting.backbones else model.name
        for model in setup.surrogates
    ]
    return f"{target}, guided by {', '.join(surrogates)}"


def announce_setup(setup: Setup, observer: Observer) -> None:
    """Says which images are taken, how the models get them, and what the checks have found."""
    _announce_images(setup, observer)
    _announce_models(setup, observer)
    # Files that were skipped for any other reason get a finding of their own.
    other_files = setup.dataset.skipped.get(NOT_IMAGES)
    if other_files:
        observer.say(describe_skipped({NOT_IMAGES: other_files}))
    observer.warn(setup.findings)


def _announce_images(setup: Setup, observer: Observer) -> None:
    """Says how many images are taken, at which size, and where their labels come from."""
    dataset = setup.dataset
    taken = len(setup.images)
    if taken < dataset.size:
        which = "a random sample of" if dataset.is_sampled else "the first"
        observer.say(f"Taking {which} {taken} of {dataset.size} images (--number_images).")
    size = "x".join(map(str, setup.shape))
    reading = f" ({dataset.label_reading})" if dataset.label_reading else ""
    observer.say(f"{taken} images at {size}; labels from {dataset.labels_from}{reading}")


def _announce_models(setup: Setup, observer: Observer) -> None:
    """Says which preprocessing each model declares, and on which device it runs."""
    distinct_models = dict.fromkeys([setup.target, *setup.surrogates])
    for model in distinct_models:
        preprocessing = model.describe_declared(with_framing=model is setup.target)
        if preprocessing:
            commit = model.network.revision
            revision = f" at {commit[:_SHORT_COMMIT_LENGTH]}" if commit else ""
            observer.say(f"{model.name}{revision}: {preprocessing}")
    for name, place in setup.places.items():
        observer.say(f"{name} runs {place}")
