"""From what the user names, by flags or in Python, to loaded models and labelled images."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.backbones import NONE
from prgf_tf.classifiers.loading.load import as_multi_label, corrected, load_model
from prgf_tf.classifiers.placement import require_chosen_device
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_picture
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.data.class_names import Classes
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.labelling import has_tags, label_images, with_tags
from prgf_tf.data.sources import find_images
from prgf_tf.data.streams import from_stream, is_stream
from prgf_tf.engine.checks.input_ranges import corrected_range
from prgf_tf.engine.checks.model_probe import ModelProbe
from prgf_tf.engine.checks.timm_models import corrected_normalisation
from prgf_tf.engine.metering import QueryCounter
from prgf_tf.engine.options import Inputs, is_path
from prgf_tf.engine.scenario import Scenario
from prgf_tf.engine.settings import Settings

_SPARE_FOR_SOURCES = 10


def load_inputs(
    inputs: Inputs, scenario: Scenario, seed: int | None = None
) -> tuple[ModelProbe, QueryCounter]:
    """Returns the target with its labelled images, and a counter of its evaluations from now on.

    It takes the first images, or with a `seed` a fair sample.
    """
    images, labels = inputs.images, None if inputs.asks_for_predictions else inputs.labels
    label_file, values = (Path(labels), None) if is_path(labels) else (None, labels)
    if is_path(images):
        if values is not None:
            raise InputError("`labels` must be a file where the images are given as a path")
        images = find_images(Path(images))
    target = load_model(inputs.model, options=inputs.options, **inputs.card)
    require_chosen_device(target)
    counter = QueryCounter(target)
    if isinstance(images, Dataset):
        dataset = images
    elif is_stream(images):
        most = inputs.number_images and inputs.number_images * _spare(scenario)
        dataset = from_stream(images, values, most, seed, bands_of(target))
    else:
        dataset = dataset_from_arrays(images, values, bands=bands_of(target))
    if inputs.asks_for_predictions:
        dataset = dataset.with_predictions_as_labels()
    dataset = _with_the_targets_bands(target, dataset)
    shape = input_shape(target, dataset)
    count = inputs.number_images or len(dataset.entries)
    classes = classes_of(target, inputs.first_label, inputs.class_names)
    if not inputs.is_labelled:
        dataset = label_images(dataset, dataset.path, label_file, count, classes, seed)
    if has_tags(dataset, classes) and not target.is_multi_label:
        _refuse_single_label_model(target, dataset)
        target = as_multi_label(target)
        counter.follow(target)
        target.prepare(shape)
    dataset = with_tags(dataset) if target.is_multi_label else dataset
    model_probe = ModelProbe(target, dataset, shape)
    card = corrected_range(model_probe)
    if card := card or (corrected_normalisation(model_probe) if inputs.checks else None):
        target = corrected(target, card)
        counter.follow(target)
        target.prepare(shape)
        model_probe = ModelProbe(target, dataset, shape)
    return model_probe, counter


def bands_of(target: Classifier) -> int | None:
    """Returns the number of bands of a model that is known to take neither grey nor RGB."""
    return None if not target.channels or is_picture(target.channels) else target.channels


def _with_the_targets_bands(target: Classifier, dataset: Dataset) -> Dataset:
    """Returns the images as the target takes them: as grey or RGB, or with all of their bands.

    A target that does not say how many it takes gets all only if grey or RGB does not work.
    """
    if bands := bands_of(target):
        dataset = dataset.with_bands(bands)
    try:
        native = dataset.native_shape()
    except InputError:
        if not (stored := dataset.stored_bands()):
            return dataset  # each file is damaged, and gets its own error
        if target.channels:
            raise
        return dataset.with_bands(stored)
    try:
        target.prepare(target.shape_for(native))
    except InputError as error:
        if target.channels or not (stored := dataset.stored_bands()) or is_picture(stored):
            raise
        dataset = dataset.with_bands(stored)
        try:
            input_shape(target, dataset)
        except InputError:
            raise error from None
        target.channels = stored  # for its next run, in which it is not tried again
    return dataset


def _refuse_single_label_model(target: Classifier, dataset: Dataset) -> None:
    model = target.undefended
    is_softmax = model.format.probabilities and not model.network.ends_in_sigmoids
    if model.card.multi_label is False or model.format.width == 1 or is_softmax:
        raise InputError(
            f"{dataset.labels_from}: the labels give an image several classes or none, and "
            f"{target.name} picks exactly one. If it is multi-label, set `multi_label = true` "
            "in a card"
        )


def _spare(scenario: Scenario) -> int:
    """Returns how many times the wanted images are read of a stream, which is read only once.

    It is not yet known then which of them the goal leaves out.
    """
    if scenario.source_classes:
        return _SPARE_FOR_SOURCES
    return 1 if scenario.target_class is None or isinstance(scenario, Settings) else 2


def input_shape(target: Classifier, dataset: Dataset) -> Shape:
    """Returns the shape that images are brought to: the target's, or else the first image's."""
    is_known = target.image_size and target.channels
    shape = target.shape_for((0, 0, 0) if is_known else dataset.native_shape())
    target.prepare(shape)
    return shape


def classes_of(
    target: Classifier, first_label: int | None = None, class_names: Sequence[str] = ()
) -> Classes:
    """Returns the target's classes. `class_names` count only if it has none of its own."""
    if first_label not in (None, 0, 1):
        raise InputError(f"--first_label={first_label}: expected 0 or 1")
    count = target.num_classes
    model = target.undefended
    names, ids = model.card.class_names or class_names or None, model.card.class_ids
    return Classes(
        count, names, ids, first_label, model.format.is_count_assumed, target.is_multi_label
    )


def named_or_declared(target: Classifier, given: Sequence[Any]) -> list[Any]:
    """Returns the surrogates that were given, or else those that the target's card names."""
    return [each for each in given or target.card.surrogates or () if each != NONE]


def choose_surrogates(target: Classifier, given: Sequence[Any], settings: Settings) -> list[Any]:
    if settings.attack.surrogates == "never":
        return []
    if not (chosen := named_or_declared(target, given)) and settings.attack.surrogates == "needed":
        raise InputError(
            f"--method={settings.attack.name} needs --surrogates: a model of your own, or `auto` "
            "to have one fitted. Without any, use --method=prgf_plus or --method=rgf"
        )
    return chosen
