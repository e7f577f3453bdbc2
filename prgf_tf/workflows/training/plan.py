"""Plans a hardening: it loads and checks the model, splits the images and sizes the training.

Mistakes in the inputs are raised here, before any training time is spent.
"""

import math
import os
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import keras

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.keras_models import is_keras_model
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.classifiers.formats.torch_modules import is_torch_module
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.classifiers.network import TorchNetwork
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_large
from prgf_tf.core.user_code import import_module
from prgf_tf.data.class_folders import IN_SORTED_ORDER
from prgf_tf.data.dataset import PREDICTIONS, Dataset, classes_in
from prgf_tf.data.streams import is_stream, spool_stream
from prgf_tf.engine.checks.own_threats import try_own_threat
from prgf_tf.engine.inputs import bands_of
from prgf_tf.engine.options import Inputs, is_path
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.engine.setup import Setup, check_setup, load_setup
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.training.folder import HardeningFolder
from prgf_tf.workflows.training.keras_trainer import TrainableKerasModel
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.split import ImageSplit, split_images
from prgf_tf.workflows.training.trainer import TrainableModel

# These are the defaults where the user gives no `--batch_size` or `--epochs`.
_SMALL_IMAGE_BATCH_SIZE = 64
_LARGE_IMAGE_BATCH_SIZE = 16  # large images need more memory each
_SMALL_IMAGE_VALIDATION_BATCH_SIZE = 128  # larger batches of small images are faster
_DEFAULT_EPOCHS = 30
_MIN_TOTAL_STEPS = 300  # a small data set gets more epochs, until it has this many steps


@dataclass(frozen=True)
class HardeningPlan:
    """Holds the checked inputs of a hardening, and derives the sizes of its training from them.

    Attributes:
        options: What the user has asked for.
        split: The images for training, for validation and for the audits.
        setup: The given model and all the images, with the findings of their checks.
    """

    options: HardeningOptions
    split: ImageSplit
    setup: Setup

    @property
    def target(self) -> Classifier:
        """Returns the given model, with its defence if it has one."""
        return self.split.model_probe.target

    @cached_property
    def trainable(self) -> TrainableModel:
        """Returns the adapter that copies, trains and saves the model in its own framework."""
        if self.target.keras_model is not None:
            return TrainableKerasModel(self.target, self.card)
        # This import needs PyTorch.
        from prgf_tf.workflows.training.torch_trainer import TrainableTorchModel

        return TrainableTorchModel(self.target, self.card)

    @property
    def card(self) -> Card:
        """Returns the card under which the hardened model is read just as the given one is.

        The card is written to the output folder, so its addresses hold no credentials.
        """
        model = self.split.model_probe.model
        card = replace(model.card, defence=self.target.card.defence)
        if card.url:
            card = replace(card, url=without_secrets(card.url))
        if card.surrogates:
            card = replace(card, surrogates=tuple(map(without_secrets, card.surrogates)))

        if model.range_is_inferred:
            # The hardened model has the same first layers, so its range is inferred again.
            return replace(card, input_range=None)
        layers_expect_wider_range = model.declared_white is not None and model.declared_white > 1
        if layers_expect_wider_range and not card.input_range:
            # The model is fed [0, 1] in spite of its first layers, so the card has to say so.
            return replace(card, input_range=(0, 1))
        return card

    @property
    def batch_size(self) -> int:
        if self.options.batch_size:
            return self.options.batch_size
        default = _LARGE_IMAGE_BATCH_SIZE if self._has_large_images else _SMALL_IMAGE_BATCH_SIZE
        return min(default, len(self.split.training))

    @property
    def validation_batch_size(self) -> int:
        """Returns a larger batch size for small images, unless the user has set one."""
        if self.options.batch_size or self._has_large_images:
            return self.batch_size
        return _SMALL_IMAGE_VALIDATION_BATCH_SIZE

    @property
    def _has_large_images(self) -> bool:
        return is_large(self.split.model_probe.shape)

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(len(self.split.training) / self.batch_size)

    @property
    def epochs(self) -> int:
        if self.options.epochs:
            return self.options.epochs
        return max(_DEFAULT_EPOCHS, math.ceil(_MIN_TOTAL_STEPS / self.steps_per_epoch))

    @property
    def total_steps(self) -> int:
        """Returns the number of steps that the training takes if no time limit shortens it."""
        return self.epochs * self.steps_per_epoch

    def claim_folder(self, output: OutputFolder) -> HardeningFolder:
        """Returns this hardening's view of the output folder, and refuses that of another run.

        If the folder is to be overwritten, the audits of the earlier run are removed from it.
        """
        dataset = self.split.model_probe.dataset
        shape = self.split.model_probe.shape
        threats = self.options.epsilon.items()
        identity = {
            **self.options.as_record(),
            "transformation": [threat.as_record([epsilon], shape) for threat, epsilon in threats],
            "weights": self.trainable.digest(),
            "card_keys": asdict(replace(self.card, source=None)),
            **dataset.digests,
            "test_images": self.split.test.digests,
        }
        source = self.target.loader.card.source if self.target.loader else None
        folder = HardeningFolder(output, identity, source, self.trainable.file_names)

        input_files = {*dataset.real_files, *self.split.test.real_files}
        output.clear_subfolders([output.path / "before", output.path / "after"], input_files)
        return folder

    def relocate_custom_objects(self, card: Card, folder: Path) -> Card:
        """Returns the card with its `custom_objects` rewritten for a card file in `folder`.

        They name the modules that define the user's own layers. A module that was named as a file,
        or that lies in one of the given model's module folders, becomes a path relative to
        `folder`. Any other keeps its name.
        """
        if not (card.custom_objects and self.target.loader):
            return card
        module_folders = self.target.loader.module_folders
        names = []
        for name in card.custom_objects:
            file = Path(import_module(name, module_folders).__file__ or "").resolve()
            is_local = any(file.parent == each.resolve() for each in module_folders)
            if name.endswith(".py") or is_local:
                names.append(os.path.relpath(file, folder.resolve()))
            else:
                names.append(name)
        return replace(card, custom_objects=tuple(names))


def plan_hardening(inputs: Inputs, options: HardeningOptions) -> HardeningPlan:
    """Loads and checks the model, and splits the images for training, validation and audits."""
    target = load_model(_in_evaluation_mode(inputs.model), options=inputs.options, **inputs.card)
    _require_trainable(target)
    if not is_path(inputs.images) and is_stream(inputs.images):
        inputs = _with_stream_spooled(inputs, target)

    # The model and the images get the checks of an audit against the first threat.
    scenario = AuditOptions(threat=next(iter(options.threats.values())))
    loaded = load_setup(replace(inputs, model=target, card={}), scenario, options.seed)
    setup, _ = check_setup(loaded, scenario)
    for threat, epsilon in options.epsilon.items():
        threat.check_shape(setup.shape)
        findings = try_own_threat(
            threat, threat.epsilons_up_to(epsilon), setup.shape, setup.samples()
        )
        setup = replace(setup, findings=setup.findings + findings)

    test = None
    if options.test_images is not None:
        test = _load_test_images(loaded, options, scenario)
    split = split_images(loaded.model_probe, options.audit_images, options.seed, test)
    return HardeningPlan(options, split, setup)


def _in_evaluation_mode(model: Any) -> Any:
    """Returns the model, or a copy in evaluation mode of a PyTorch module in training mode."""
    if not is_torch_module(model) or not any(part.training for part in model.modules()):
        return model
    # This import needs PyTorch.
    from prgf_tf.workflows.training.torch_trainer import copy_in_evaluation_mode

    return copy_in_evaluation_mode(model)


def _require_trainable(target: Classifier) -> None:
    """Raises `InputError`, with advice, unless the model is of Keras 3 or of PyTorch."""
    network = target.undefended.network
    if network.library:
        import_torch_library("torch", f"{target.name} is trained in PyTorch")
        return
    if isinstance(network, TorchNetwork) or isinstance(target.keras_model, keras.Model):
        return

    if is_keras_model(target.keras_model):
        advice = (
            "Only Keras 2 loads it. Build the network in Keras 3 and copy the weights with "
            "`set_weights`, or call `prgf_tf.perturb` in your own training loop"
        )
    else:
        advice = (
            "Give the .keras or .h5 file or the PyTorch module that it was made from, and then "
            "export or convert the result as before"
        )
    raise InputError(
        f"{target.name} is no Keras 3 model or PyTorch module, and only those can be hardened. "
        f"{advice}"
    )


def _with_stream_spooled(inputs: Inputs, target: Classifier) -> Inputs:
    """Reads a stream of images once into a temporary file, since a training reads them often.

    Labels that are given as values go into the spooled data set. A label file stays an input.
    """
    if is_path(inputs.labels):
        return replace(inputs, images=spool_stream(inputs.images, None, bands_of(target)))
    images = spool_stream(inputs.images, inputs.labels, bands_of(target))
    return replace(inputs, images=images, labels=None)


def _load_test_images(loaded: Setup, options: HardeningOptions, scenario: AuditOptions) -> Dataset:
    """Returns the images of `--test_dir`, with the class numbers of the training images."""
    training = loaded.dataset
    labels = options.test_labels
    if labels is None and loaded.inputs.asks_for_predictions:
        labels = PREDICTIONS
    test_inputs = replace(
        loaded.inputs,
        model=loaded.target,
        images=options.test_images,
        labels=labels,
        number_images=options.audit_images,
        class_names=training.class_names,
    )
    try:
        test = load_setup(test_inputs, scenario, options.seed).dataset
    except InputError as error:
        # The loader's messages name the flags of the training images.
        message = str(error).replace("--labels", "--test_labels")
        raise InputError(message.replace("--input_dir", "--test_dir")) from error

    if test.label_source == "none" and training.label_source == "user":
        raise InputError(
            f"--test_dir: {test.origin} has no labels, while the training images have. Give "
            "--test_labels=FILE, or --test_labels=predictions for the given model's own answers"
        )
    if test.labels_from == IN_SORTED_ORDER:
        _require_same_class_numbers(test, training)
    return test


def _require_same_class_numbers(test: Dataset, training: Dataset) -> None:
    """Refuses test folders, numbered in sorted order, if the training labels contradict that.

    They do where training images lie in a folder of the same name, and none of them has the
    folder's number as its label.
    """
    number_by_folder = {name: number for number, name in enumerate(test.class_names)}
    labels_by_folder: dict[str, set[int]] = {}
    for entry in training.entries:
        parent_folders = entry.name.split("/")[:-1]
        for folder in number_by_folder.keys() & parent_folders:
            labels_by_folder.setdefault(folder, set()).update(classes_in([entry.label]))

    for folder, labels in sorted(labels_by_folder.items()):
        number = number_by_folder[folder]
        if labels and number not in labels:
            raise InputError(
                f"--test_dir: {folder} is class {number} in sorted order, but the "
                f"training images in that folder have label {min(labels)}. List the model's "
                "classes in their order, one a line, in a file for --test_labels"
            )
