"""Defines `load_model`, which turns a name, a file, an object or an address into a `Classifier`.

It also loads surrogates, and makes the changed copies of a classifier that checks and hardening
need. A model that came from a name keeps a `ModelLoader`, by which a worker loads it again.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.defences import defend
from prgf_tf.classifiers.device import on_device, require_eager_tensorflow, use_full_precision
from prgf_tf.classifiers.formats.callables import callable_network
from prgf_tf.classifiers.loading.backbones import AUTO, BACKBONE, SEARCH, SEARCHED, backbone_side
from prgf_tf.classifiers.loading.card_files import follow_cards
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.loading.sources import load_network
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.placement import require_chosen_device
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape

ModelLike: TypeAlias = Classifier | str | os.PathLike[str] | Callable[[Any], Any]


def load_model(
    model: ModelLike, *, options: LoadOptions | None = None, device: str | None = None, **card: Any
) -> Classifier:
    """Loads a model together with its preprocessing.

    Args:
        model: Anything that `--model` takes, such as a built-in name, a file, a card, a name on
            Hugging Face or a server's address. It may also be a Keras or PyTorch model, a function
            from a batch of images to their scores, or a `Classifier` that is already loaded.
        options: How to reach the model, and whether its file is trusted to run code.
        device: "auto", "cpu" or "gpu". A model from a name or a file is put there, and an object
            stays where it is.
        **card: The keys of a model card, such as `input_range=(0, 255)`. They override those of a
            card on disk, and what the model declares.

    Returns:
        A `Classifier`, which takes images in [0, 1] whatever the model itself takes.

    Raises:
        InputError: If the model cannot be found or loaded, or the card is not valid.

    Example:
        >>> import numpy as np
        >>> from prgf_tf import load_model
        >>> def channel_means(images):
        ...     return images.mean(axis=(1, 2))
        >>> model = load_model(channel_means, image_size=4, input_range=(0, 255))
        >>> model.logits(np.ones((1, 4, 4, 3))).tolist()
        [[255.0, 255.0, 255.0]]
    """
    use_full_precision()
    require_eager_tensorflow()
    with on_device(device):
        classifier = _load(model, parse_card(card, "load_model"), options or LoadOptions())
        if device:
            require_chosen_device(classifier)
    return classifier


def _load(model: ModelLike, overrides: Card, options: LoadOptions) -> Classifier:
    if isinstance(model, Classifier):
        if overrides != Card():
            raise InputError(f"{model.name} is already loaded, so its card cannot change")
        model.refresh()
        return model
    if callable(model):
        name = getattr(model, "name", None) or getattr(model, "__name__", type(model).__name__)
        return _load_object(name, model, overrides)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a {type(model).__name__} is not a model, a path or a function")
    return _loader_for(model, overrides, options).load()


def _load_object(name: str, model: Any, card: Card) -> Classifier:
    """Returns a classifier for a function, or for a model that is already in memory."""
    with _errors_prefixed_with(name):
        return _build_classifier(name, callable_network(model, card), card)


@dataclass(frozen=True)
class ModelLoader:
    """All that it takes to load a model from its source, in this process or in another.

    Attributes:
        name: The model as the user has named it, without any credentials.
        card: The keys of all its cards, merged. Its `source` is the model itself.
        module_folders: Where to look for the Python modules that the card names.
        options: How to reach the model.
        may_be_headless: Whether it is a surrogate, and so may be a backbone without classes.
    """

    name: str
    card: Card
    module_folders: tuple[Path, ...]
    options: LoadOptions
    may_be_headless: bool = False

    def load(self) -> Classifier:
        use_full_precision()
        with _errors_prefixed_with(self.name):
            network = load_network(
                self.card, self.options, list(self.module_folders), self.may_be_headless
            )
            classifier = _build_classifier(self.name, network, self.card)
        classifier.undefended.is_surrogate = self.may_be_headless
        classifier.loader = self._pinned_to(network)
        return classifier

    def _pinned_to(self, network: Network) -> "ModelLoader":
        """Returns a loader for the very same model: by its commit on a hub, or an absolute path."""
        source = network.declared.card.source or self.card.source or ""
        if os.path.exists(source):
            source = os.path.abspath(source)
        return replace(self, card=replace(self.card, source=source))


def _loader_for(
    model: str | os.PathLike[str], overrides: Card, options: LoadOptions
) -> ModelLoader:
    """Follows the model's cards, and returns the loader of the source that they lead to."""
    name = without_secrets(os.fspath(model))
    with _errors_prefixed_with(name):
        card, card_folders = follow_cards(os.fspath(model), overrides)
    return ModelLoader(name, card, (*card_folders, Path.cwd()), options)


def _build_classifier(name: str, network: Network, card: Card) -> Classifier:
    """Returns the classifier for the network, behind the card's defence if it names one."""
    classifier = Classifier(name, network, replace(card, defence=None))
    return defend(classifier, card.defence) if card.defence else classifier


@contextlib.contextmanager
def _errors_prefixed_with(name: str) -> Iterator[None]:
    """Makes any `InputError` of the block begin with the model's name."""
    try:
        yield
    except InputError as error:
        message = str(error)
        if not message.startswith(name):
            message = f"{name}: {message}"
        raise InputError(message) from error


def load_surrogates(
    models: Sequence[ModelLike], shape: Shape, options: LoadOptions
) -> list[Classifier]:
    """Loads the surrogates for a target that takes images of `shape`.

    The word "search" stands for several backbones, among which the fit later chooses.
    """
    surrogates = []
    for model in models:
        if model == SEARCH:
            for name in SEARCHED:
                backbone = load_surrogate(name, shape, options)
                backbone.is_backbone = True
                backbone.chosen_by = SEARCH
                surrogates.append(backbone)
        else:
            surrogates.append(load_surrogate(model, shape, options))
    return surrogates


def load_surrogate(model: ModelLike, shape: Shape, options: LoadOptions) -> Classifier:
    """Loads one surrogate for a target that takes images of `shape`. It need not have classes."""
    if not isinstance(model, str | os.PathLike):
        surrogate = load_model(model)
        if surrogate is not model:  # a classifier of the caller's is not changed
            surrogate.is_surrogate = True
        return surrogate
    if model == AUTO:
        backbone = load_model(BACKBONE, options=options, image_size=backbone_side(shape))
        backbone.is_backbone = True
        backbone.chosen_by = AUTO
        return backbone
    loader = _loader_for(model, Card(), options)
    return replace(loader, may_be_headless=True).load()


def load_hardened_copy(model: Any, given: Classifier, card: Card) -> Classifier:
    """Returns a classifier for `model`, a trained copy of the `given` one, with that one's card."""
    return _load_object(f"{given.name}, hardened", model, replace(card, source=None))


def as_multi_label(model: Classifier) -> Classifier:
    """Returns a multi-label copy, since the caller may go on using the model as it is."""
    card = Card(multi_label=True)
    return _as_replacement_for(model, model.undefended.with_card(card), worker_keys=card)


def with_corrected_card(model: Classifier, card: Card) -> Classifier:
    """Returns a copy with the card that a check has corrected, by dropping a range or a mean."""
    # A worker would find a dropped key in the model again, so it is told the neutral value.
    has_dropped_mean = model.undefended.card.mean and not card.mean
    worker_keys = Card(mean=(0.0,), std=(1.0,)) if has_dropped_mean else Card(input_range=(0, 1))
    return _as_replacement_for(model, model.undefended.corrected(card), worker_keys)


def _as_replacement_for(model: Classifier, changed: Classifier, worker_keys: Card) -> Classifier:
    """Returns `changed` with the model's defence, and with its loader if it has one.

    The loader gets `worker_keys`, by which a worker arrives at the same change.
    """
    if model.card.defence:
        changed = defend(changed, model.card.defence)
    if model.loader is None:
        changed.loader = None
    else:
        changed.loader = replace(model.loader, card=worker_keys.over(model.loader.card))
    return changed
