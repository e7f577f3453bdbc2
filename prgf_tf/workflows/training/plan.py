"""Plans a hardening: it loads and checks the model, and splits the images."""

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
from prgf_tf.workflows.training.split import Split, split_images
from prgf_tf.workflows.training.trainer import Trainable

_BATCH_SIZE = {False: 64, True: 16}  # by whether the images are large
_VALIDATION_BATCH_SIZE = 128
_EPOCHS, _FEWEST_STEPS = 30, 300


@dataclass(frozen=True)
class HardeningPlan:
    options: HardeningOptions
    split: Split
    setup: Setup  # the given model and all the images, checked

    @property
    def target(self) -> Classifier:
        return self.split.model_probe.target

    @cached_property
    def trainable(self) -> Trainable:
        if self.target.keras_model is not None:
            return TrainableKerasModel(self.target, self.card)
        from prgf_tf.workflows.training.torch_trainer import TrainableModule

        return TrainableModule(self.target, self.card)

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
        has_overruled_its_layers = (model.declared_white or 1) > 1 and not card.input_range
        return replace(card, input_range=(0, 1)) if has_overruled_its_layers else card

    def with_own_layers_found(self, card: Card, folder: Path) -> Card:
        """Returns a card for that folder, which leads to the same files of the user's layers."""
        if not (card.custom_objects and self.target.loader):
            return card
        places, names = self.target.loader.module_folders, []
        for name in card.custom_objects:
            file = Path(import_module(name, places).__file__ or "").resolve()
            is_beside = any(file.parent == place.resolve() for place in places)
            is_a_file = name.endswith(".py") or is_beside
            names.append(os.path.relpath(file, folder.resolve()) if is_a_file else name)
        return replace(card, custom_objects=tuple(names))

    @property
    def batch_size(self) -> int:
        usual = min(_BATCH_SIZE[is_large(self.split.model_probe.shape)], len(self.split.training))
        return self.options.batch_size or usual

    @property
    def validation_batch_size(self) -> int:
        """Larger batches of small images are faster. A size that the user has set is kept."""
        is_free = not (self.options.batch_size or is_large(self.split.model_probe.shape))
        return _VALIDATION_BATCH_SIZE if is_free else self.batch_size

    @property
    def steps_an_epoch(self) -> int:
        return math.ceil(len(self.split.training) / self.batch_size)

    @property
    def epochs(self) -> int:
        return self.options.epochs or max(_EPOCHS, math.ceil(_FEWEST_STEPS / self.steps_an_epoch))

    def folder_in(self, output: OutputFolder) -> HardeningFolder:
        split, shape = self.split, self.split.model_probe.shape
        identity = {
            **self.options.as_record(),
            "transformation": [t.as_record([e], shape) for t, e in self.options.epsilon.items()],
            "weights": self.trainable.digest(),
            "card_keys": asdict(replace(self.card, source=None)),
            **split.model_probe.dataset.digests,
            "test_images": split.test.digests,
        }
        source = self.target.loader and self.target.loader.card.source
        folder = HardeningFolder(output, identity, source, self.trainable.file_names)
        inputs = {*split.model_probe.dataset.real_files, *split.test.real_files}
        output.clear_subfolders((output.path / side for side in ("before", "after")), inputs)
        return folder


def plan_hardening(inputs: Inputs, options: HardeningOptions) -> HardeningPlan:
    """Loads and checks the model, and splits the images for training, validation and audits."""
    target = load_model(_for_inference(inputs.model), options=inputs.options, **inputs.card)
    _require_trainable(target)
    if not is_path(inputs.images) and is_stream(inputs.images):
        values = None if is_path(inputs.labels) else inputs.labels
        images = spool_stream(inputs.images, values, bands_of(target))
        inputs = replace(inputs, images=images, labels=inputs.labels if values is None else None)
    scenario = AuditOptions(threat=next(iter(options.threats.values())))
    loaded = load_setup(replace(inputs, model=target, card={}), scenario, options.seed)
    setup, _ = check_setup(loaded, scenario)
    for threat, epsilon in options.epsilon.items():
        threat.check_shape(setup.shape)
        found = try_own_threat(threat, threat.epsilons_up_to(epsilon), setup.shape, setup.samples())
        setup = replace(setup, findings=setup.findings + found)
    test = None if options.test_images is None else _test_images(loaded, options, scenario)
    split = split_images(loaded.model_probe, options.audit_images, options.seed, test)
    return HardeningPlan(options, split, setup)


def _for_inference(model: Any) -> Any:
    """Returns the model, or a copy in evaluation mode of a module that has just been trained."""
    if not is_torch_module(model) or not any(part.training for part in model.modules()):
        return model
    from prgf_tf.workflows.training.torch_trainer import evaluating_copy

    return evaluating_copy(model)


def _require_trainable(target: Classifier) -> None:
    network = target.undefended.network
    if network.library:
        import_torch_library("torch", f"{target.name} is trained in PyTorch")
    if network.library or isinstance(network, TorchNetwork):
        return
    if isinstance(target.keras_model, keras.Model):
        return
    advice = (
        "Give the .keras or .h5 file or the PyTorch module that it was made from, and then export "
        "or convert the result as before"
    )
    if is_keras_model(target.keras_model):
        advice = (
            "Only Keras 2 loads it. Build the network in Keras 3 and copy the weights with "
            "`set_weights`, or call `prgf_tf.perturb` in your own training loop"
        )
    raise InputError(
        f"{target.name} is no Keras 3 model or PyTorch module, and only those can be hardened. "
        f"{advice}"
    )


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
