"""Turns what the user names, by flags or in Python, into a loaded target and labelled images.

The two are fitted to each other here: the model decides the images' size and bands, and the labels
can show that the model is multi-label. `setup` builds on the result.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.loading.backbones import NONE
from prgf_tf.classifiers.loading.load import as_multi_label, load_model, with_corrected_card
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

# A stream is read only once, before it is known which of its images the goal leaves out. So a
# multiple of the wanted number is held, which costs memory but leaves enough to choose from.
_OVERSAMPLING_FOR_SOURCE_CLASSES = 10  # only a few classes may be kept
_OVERSAMPLING_FOR_TARGET_CLASS = 2  # an audit leaves out just that one class


def load_inputs(
    inputs: Inputs, scenario: Scenario, seed: int | None = None
) -> tuple[ModelProbe, QueryCounter]:
    """Returns the target with its labelled images, and a counter of its evaluations from now on.

    It takes the first images, or with a `seed` a random sample with the classes in proportion.
    """
    label_file, label_values = _split_labels(inputs)
    images = inputs.images
    if is_path(images):  # a wrong path is reported before the model is loaded, which is slow
        if label_values is not None:
            raise InputError("`labels` must be a file where the images are given as a path")
        images = find_images(Path(images))

    target = load_model(inputs.model, options=inputs.options, **inputs.card)
    require_chosen_device(target)
    counter = QueryCounter(target)

    if isinstance(images, Dataset):
        dataset = images
    elif is_stream(images):
        most_held = _images_to_hold(inputs.number_images, scenario)
        dataset = from_stream(images, label_values, most_held, seed, bands_of(target))
    else:
        dataset = dataset_from_arrays(images, label_values, bands=bands_of(target))
    if inputs.asks_for_predictions:
        dataset = dataset.with_predictions_as_labels()
    dataset = _match_bands(target, dataset)
    shape = input_shape(target, dataset)

    classes = classes_of(target, inputs.first_label, inputs.class_names)
    if not inputs.is_labelled:
        count = inputs.number_images or len(dataset.entries)
        dataset = label_images(dataset, dataset.path, label_file, count, classes, seed)
    if has_tags(dataset, classes) and not target.is_multi_label:
        _refuse_single_label_model(target, dataset)
        target = as_multi_label(target)
        counter.follow(target)
        target.prepare(shape)
    if target.is_multi_label:
        dataset = with_tags(dataset)

    # The model's outputs can show that its inferred input range or normalisation is wrong.
    model_probe = ModelProbe(target, dataset, shape)
    better_card = corrected_range(model_probe)
    if better_card is None and inputs.checks:
        better_card = corrected_normalisation(model_probe)
    if better_card is not None:
        target = with_corrected_card(target, better_card)
        counter.follow(target)
        target.prepare(shape)
        model_probe = ModelProbe(target, dataset, shape)
    return model_probe, counter


def _split_labels(inputs: Inputs) -> tuple[Path | None, Any]:
    """Returns the label file and the labels that were given as values. At most one is not None."""
    if inputs.asks_for_predictions:
        return None, None
    if is_path(inputs.labels):
        return Path(inputs.labels), None
    return None, inputs.labels


def _images_to_hold(wanted: int | None, scenario: Scenario) -> int | None:
    """Returns how many images of a stream are held in memory, or None for all."""
    if wanted is None:
        return None
    if scenario.source_classes:
        return wanted * _OVERSAMPLING_FOR_SOURCE_CLASSES
    is_single_attack = isinstance(scenario, Settings)
    if scenario.target_class is not None and not is_single_attack:
        return wanted * _OVERSAMPLING_FOR_TARGET_CLASS
    return wanted


def _match_bands(target: Classifier, dataset: Dataset) -> Dataset:
    """Returns the images as the target takes them: as grey or RGB, or with all of their bands.

    A target that does not say how many it takes gets all only if grey or RGB does not work.
    """
    declared_bands = bands_of(target)
    if declared_bands:
        dataset = dataset.with_bands(declared_bands)

    try:
        native_shape = dataset.native_shape()
    except InputError:  # no image can be read in that form
        stored_bands = dataset.stored_bands()
        if not stored_bands:
            return dataset  # every file is damaged, and each gets its own error later
        if target.channels:
            raise
        return dataset.with_bands(stored_bands)

    try:
        target.prepare(target.shape_for(native_shape))
    except InputError as first_error:  # the target refuses images in that form
        if target.channels:
            raise
        stored_bands = dataset.stored_bands()
        if not stored_bands or is_picture(stored_bands):
            raise
        dataset = dataset.with_bands(stored_bands)
        try:
            input_shape(target, dataset)
        except InputError:
            raise first_error from None
        target.channels = stored_bands  # so that its next run does not try grey or RGB again
    return dataset


def _refuse_single_label_model(target: Classifier, dataset: Dataset) -> None:
    """Raises an error if the target surely picks one class, although the labels are tags."""
    model = target.undefended
    is_softmax = model.format.probabilities and not model.network.ends_in_sigmoids
    if model.card.multi_label is False or model.format.width == 1 or is_softmax:
        raise InputError(
            f"{dataset.labels_from}: the labels give an image several classes or none, and "
            f"{target.name} picks exactly one. If it is multi-label, set `multi_label = true` "
            "in a card"
        )


def bands_of(target: Classifier) -> int | None:
    """Returns the number of bands of a model that is known to take neither grey nor RGB."""
    if not target.channels or is_picture(target.channels):
        return None
    return target.channels


def input_shape(target: Classifier, dataset: Dataset) -> Shape:
    """Returns the H×W×C that images are brought to, and prepares the target for it.

    That is the target's own shape. Whatever the target leaves open comes from the first image.
    """
    if target.image_size and target.channels:
        shape = target.shape_for((0, 0, 0))  # nothing is left open, so no image need be read
    else:
        shape = target.shape_for(dataset.native_shape())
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
    names = model.card.class_names or class_names or None
    return Classes(
        count,
        names,
        model.card.class_ids,
        first_label,
        model.format.is_count_assumed,
        target.is_multi_label,
    )


def requested_surrogates(target: Classifier, given: Sequence[Any]) -> list[Any]:
    """Returns the surrogates that were given, or else those that the target's card names.

    The name `none` is dropped, so giving it alone overrides the card with an empty list.
    """
    requested = given or target.card.surrogates or ()
    return [each for each in requested if each != NONE]


def choose_surrogates(target: Classifier, given: Sequence[Any], settings: Settings) -> list[Any]:
    """Returns the surrogates to load for an attack. It is an error if a needed one is missing."""
    if settings.attack.surrogates == "never":
        return []
    chosen = requested_surrogates(target, given)
    if not chosen and settings.attack.surrogates == "needed":
        raise InputError(
            f"--method={settings.attack.name} needs --surrogates: a model of your own, or `auto` "
            "to have one fitted. Without any, use --method=prgf_plus or --method=rgf"
        )
    return chosen
