"""Defines the public functions `attack`, `evaluate`, `audit` and `harden`.

Each hands its arguments to the workflow that its command calls too. An argument has the name of a
field of the options, so a function passes `locals()` on, and `from_arguments` picks out its fields.
The API reference is generated from the docstrings here.
"""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from prgf_tf.classifiers.loading.load import ModelLike
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.core.clock import Clock, Duration
from prgf_tf.core.command_line import command_for
from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Goal
from prgf_tf.core.progress import is_interactive
from prgf_tf.core.threat import Threat
from prgf_tf.data.streams import is_stream
from prgf_tf.engine.options import Images, Inputs, PathLike, RunOptions, is_path
from prgf_tf.engine.scenario import ClassLike
from prgf_tf.engine.settings import AttackLike, Settings
from prgf_tf.results.attack.run import Run
from prgf_tf.workflows.attacking import run_attack
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.auditing.workflow import run_audit
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.training.options import HardeningOptions
from prgf_tf.workflows.training.workflow import run_hardening

# These arguments of `audit` may hold a model or arrays, which no command line or report can spell.
_DATA_ARGUMENTS = ("model", "images", "labels", "mask")
# A call that is shorter than this shows no progress bar, unless one is asked for.
_QUIET_SECONDS = 1


def attack(
    model: ModelLike,
    images: Images,
    labels: ArrayLike | None = None,
    *,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    settings: Settings | None = None,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
    xla: bool | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    ray_timeout: float = RunOptions.ray_timeout,
    options: LoadOptions | None = None,
    **overrides: Any,
) -> Run:
    """Runs one black-box attack on images in memory, and returns the adversarial examples.

    Use it to study one attack or to get its examples. To measure how robust a model is, use
    `audit`, which is the stronger test. `evaluate` runs the same attack on images in files.

    Args:
        model: The target: a Keras model, a PyTorch module, a function from an N×H×W×C batch to
            scores, a file, name or address that `load_model` takes, or the result of `load_model`.
        images: The images before any normalisation, as uint8 or as floats in [0, 1]. They may be an
            N×H×W×C array or tensor, or a list of images. A `tf.data.Dataset`, a Keras `PyDataset`,
            a PyTorch `Dataset` or `DataLoader`, or a list of pairs may also bring their labels.
        labels: The class of each image. Without any labels, or with "predictions", the model's own
            predictions are the labels.
        surrogates: One or several models whose gradients guide the attack. One with other classes
            gets a fitted head. "auto" takes a public backbone, and "search" the best of five. The
            default is those that the model's card names. The default method, "prgf_bs", needs one.
        settings: The method, the threat, ε, the budget and all else that decides the results.
        checks: Whether to probe the model first for causes of a false result, such as a wrong input
            range. What the checks find is issued as a `UserWarning`.
        batch_size: The number of images in one call of the model. By default it suits the device.
        first_label: The number that `labels` give the first class: 0 or 1.
        progress: Whether to show a progress bar. By default a terminal or a notebook gets one.
        device: "auto", "cpu" or "gpu". `summary["settings"]["devices"]` says where each model ran.
        xla: Whether to compile the model with XLA. By default that is done on a GPU.
        workers: The number of Ray actors to spread the images over. Each loads the models itself,
            so they must come from files, names or addresses.
        ray_address: A Ray cluster to join. Without `workers`, each GPU or node gets one actor.
        ray_timeout: The seconds to wait for the cluster to start a worker.
        options: How to load or reach models that are given by name.
        **overrides: Fields of `Settings`, such as `method="prgf_ga"`. They override `settings`.

    Returns:
        A `Run`, with a `summary` and one of its `results` for each image. The result of an attacked
        image holds its `adversarial` array.

    Raises:
        InputError: A setting, a model, the images or the labels cannot be used.
        RunError: The run cannot go on, for example because a server went away.

    Example:
        The model here picks the brightest colour channel, and the image is slightly red.

        >>> import numpy as np
        >>> import prgf_tf
        >>> def brightest_channel(images):
        ...     return 50 * images.mean(axis=(1, 2))
        >>> images = np.full((1, 8, 8, 3), [0.52, 0.5, 0.4])
        >>> run = prgf_tf.attack(
        ...     brightest_channel, images, [0], method="square", threat="linf", epsilon="8/255"
        ... )
        >>> result = run.results[0]
        >>> result.status, result.prediction, result.adversarial.shape
        ('success', 1, (8, 8, 3))
    """
    if is_path(images):
        raise InputError("`images` must be arrays or a tf.data.Dataset; `evaluate` takes a path")
    arguments = locals()
    return _attack_with(arguments, _ApiObserver(progress))


def evaluate(
    model: ModelLike,
    input_dir: PathLike | Images,
    labels: PathLike | None = None,
    *,
    output_dir: PathLike | None = None,
    number_images: int = 1000,
    overwrite: bool = False,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    settings: Settings | None = None,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
    xla: bool | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    ray_timeout: float = RunOptions.ray_timeout,
    options: LoadOptions | None = None,
    **overrides: Any,
) -> Run:
    """Runs one black-box attack on images from files or a loader, as `prgf attack` does.

    It differs from `attack` in where the images come from, and in that it can save its results and
    resume.

    Args:
        model: The target, in any form that `attack` takes.
        input_dir: A folder of images, a .npy or .npz file, or CIFAR-10. It may also be a dataset or
            loader of TensorFlow, Keras or PyTorch.
        labels: A label file, or "predictions" for the model's own. By default the labels come from
            the input itself, such as a file `labels` or class folders, or else are the predictions.
        output_dir: The folder for the results, the adversarial images and an HTML report. The same
            call resumes a stopped run there. Without it, nothing is written.
        number_images: The most images to attack. The first ones are taken.
        overwrite: Whether to replace a run that `output_dir` holds, rather than resume it.
        surrogates: One or several models whose gradients guide the attack, as for `attack`.
        settings: The method, the threat, ε, the budget and all else that decides the results.
        checks: Whether to probe the model first for causes of a false result. What the checks find
            is issued as a `UserWarning`.
        batch_size: The number of images in one call of the model. By default it suits the device.
        first_label: The number that the labels give the first class: 0 or 1.
        progress: Whether to show a progress bar. By default a terminal or a notebook gets one.
        device: "auto", "cpu" or "gpu".
        xla: Whether to compile the model with XLA. By default that is done on a GPU.
        workers: The number of Ray actors to spread the images over.
        ray_address: A Ray cluster to join. Without `workers`, each GPU or node gets one actor.
        ray_timeout: The seconds to wait for the cluster to start a worker.
        options: How to load or reach models that are given by name.
        **overrides: Fields of `Settings`, such as `method="prgf_ga"`. They override `settings`.

    Returns:
        A `Run`, with a `summary` and one of its `results` for each image. With `output_dir`, the
        adversarial images are in that folder and not in the results.

    Raises:
        InputError: A setting, a model, the images or the labels cannot be used, or `output_dir`
            holds a different run.
        RunError: The run cannot go on, for example because a server went away.

    Example:
        The model here picks the brightest colour channel. Only the first image is close enough to
        the boundary to be fooled.

        >>> import numpy as np
        >>> import tensorflow as tf
        >>> import prgf_tf
        >>> def brightest_channel(images):
        ...     return 50 * images.mean(axis=(1, 2))
        >>> colours = np.float32([[0.52, 0.5, 0.4], [0.4, 0.6, 0.5]])
        >>> images = np.tile(colours[:, None, None], (1, 8, 8, 1))
        >>> dataset = tf.data.Dataset.from_tensor_slices((images, [0, 1]))
        >>> settings = prgf_tf.Settings(method="square", threat="linf", epsilon="8/255")
        >>> run = prgf_tf.evaluate(brightest_channel, dataset, settings=settings, max_queries=100)
        >>> run.summary["success_rate"]
        0.5
    """
    if not (is_path(input_dir) or is_stream(input_dir)):
        raise InputError(
            "`input_dir` must be a path, or a dataset of tf.data, Keras or PyTorch; "
            "`attack` takes arrays"
        )
    arguments = locals() | {"images": input_dir, "labels": labels or None}
    return _attack_with(arguments, _ApiObserver(progress))


def audit(
    model: ModelLike,
    images: PathLike | Images,
    labels: PathLike | ArrayLike | None = None,
    *,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    norm: str = AuditOptions.norm,
    epsilons: Sequence[float | str] | float | str | None = None,
    max_queries: int = AuditOptions.max_queries,
    white_box: bool = True,
    quantize: bool = False,
    seed: int = 0,
    number_images: int = 1000,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    reject_class: ClassLike | None = None,
    twin: ModelLike | None = None,
    black_box: bool = True,
    time_limit: Duration | Clock | None = None,
    labels_only: bool = False,
    sample: str | None = None,
    target_class: ClassLike | None = None,
    source_classes: Sequence[ClassLike] | None = None,
    attacks: Sequence[AttackLike] | None = None,
    threat: Threat | str | None = None,
    goal: Goal | str | None = None,
    progress: bool | None = None,
    device: str = "auto",
    mask: PathLike | ArrayLike | None = None,
    threats: Sequence[Threat | str] | str | None = None,
    min_robust_accuracy: Any = None,
    min_class_accuracy: Any = None,
    min_black_box_accuracy: Any = None,
    min_clean_accuracy: Any = None,
    xla: bool | None = None,
    workers: int | None = None,
    ray_address: str | None = None,
    ray_timeout: float = RunOptions.ray_timeout,
    options: LoadOptions | None = None,
) -> Any:
    """Measures a model's robust accuracy at several values of ε, as `prgf audit` does.

    It runs white-box attacks, which use the model's gradient, and black-box attacks, which only
    query it. A control first tests that the attacks work on this model. Each figure is an upper
    bound, since a stronger attack might fool more images.

    Args:
        model: The target, in any form that `attack` takes.
        images: Images in memory as `attack` takes them, or a path as `evaluate` does.
        labels: The class of each image, a label file, or "predictions" for the model's own. By
            default the labels come from the input itself, or else are the predictions.
        surrogates: One or several models whose gradients guide the black-box attacks, as for
            `attack`. For large images the default is "auto", and "none" turns that off.
        norm: Another way to name a built-in threat. It counts only if `threat` is None.
        epsilons: The values of ε in the threat's unit, as numbers or as text such as "2/255,8/255".
            By default they suit the threat and the size of the images.
        max_queries: The budget of the black-box attacks, for each image and each ε.
        white_box: Whether to run the white-box attacks.
        quantize: Whether a success must be an 8-bit image within ε.
        seed: The seed of the sample of images, and of each image's random stream.
        number_images: The most images to audit.
        output_dir: The folder for the results, the adversarial images and an HTML report. The same
            call resumes a stopped audit there. Without it, nothing is written.
        overwrite: Whether to replace a run that `output_dir` holds, rather than resume it.
        checks: Whether to probe the model first for causes of a false result. What the checks find
            is issued as a `UserWarning`.
        batch_size: The number of images in one call of the model. By default it suits the device.
        first_label: The number that the labels give the first class: 0 or 1.
        reject_class: The class by which the model abstains. Reaching it is no success. Here and
            below, a class may be given by its number or its name.
        twin: A smooth model like the target, whose gradient can stand in for the target's.
        black_box: Whether to run the built-in black-box attacks.
        time_limit: When to stop, with figures on the images that are done. It is a number of
            seconds, a `timedelta`, or text such as "10m".
        labels_only: Whether the black-box attacks see only the predicted class, and no scores.
        sample: Which images of a larger input are taken: "random", the default, keeps the classes
            in proportion, and "first" takes the first. A folder that was begun keeps its own.
        target_class: The class that the attacker must reach, or the tag to flip.
        source_classes: The classes whose images are audited. By default all are.
        attacks: More black-box attacks to run: built-in names, or attacks of your own.
        threat: What the attacker may change: a built-in name such as "linf", "l2", "patch" or
            "blur", or a `Threat` or `Transformation` of your own.
        goal: A `Goal` of your own. By default any wrong prediction is a success.
        progress: Whether to show a progress bar. By default a terminal or a notebook gets one.
        device: "auto", "cpu" or "gpu".
        mask: A file or an H×W array that is white or true where the image may change.
        threats: Several threats, with an audit each, in place of `threat`. It is a list, "all" or
            "imagenet_c".
        min_robust_accuracy: A gate: the least robust accuracy that you accept. It is a share for
            the largest ε, or a dict with one for each ε, such as `{"1/255": 0.6}`. Each ε that a
            gate names is audited. A gate that is not passed raises nothing: `reasons_to_block()` of
            the result says why, and so do the folder's files.
        min_class_accuracy: The same gate, for the weakest class.
        min_black_box_accuracy: The same gate, for the black-box attacks alone. It suits a server.
        min_clean_accuracy: A gate for the accuracy on the clean images, as a single share.
        xla: Whether to compile the model with XLA. By default that is done on a GPU.
        workers: The number of Ray actors to spread the images over.
        ray_address: A Ray cluster to join. Without `workers`, each GPU or node gets one actor.
        ray_timeout: The seconds to wait for the cluster to start a worker.
        options: How to load or reach models that are given by name.

    Returns:
        An `Audit`, or with `threats` a `Profile`. Without `output_dir`, each adversarial example in
        the results holds its `adversarial` array.

    Raises:
        InputError: A setting, a model, the images or the labels cannot be used, or `output_dir`
            holds a different run.
        RunError: The audit cannot go on, for example because a server went away.

    Example:
        The model here picks the brightest colour channel. The first image is fooled from an ε of
        0.01 on, and the second from 0.05. A NumPy function has no gradient, so only the black-box
        attacks run.

        >>> import numpy as np
        >>> import prgf_tf
        >>> def brightest_channel(images):
        ...     return 50 * images.mean(axis=(1, 2))
        >>> colours = np.float32([[0.52, 0.5, 0.4], [0.4, 0.6, 0.5]])
        >>> images = np.tile(colours[:, None, None], (1, 8, 8, 1))
        >>> audit = prgf_tf.audit(
        ...     brightest_channel, images, [0, 1], epsilons=[0.005, 0.03, 0.1], max_queries=100
        ... )
        >>> [point["robust_accuracy"] for point in audit.summary["curve"]]
        [1.0, 0.5, 0.0]
    """
    arguments = locals()
    observer = _ApiObserver(progress)
    audit_options = AuditOptions.from_arguments(arguments)

    # The report advises what to run next, and spells that as this call or as its command.
    given = _non_default_audit_arguments(arguments)
    call = {name: _as_source_text(name, value) for name, value in given.items()}
    command = _equivalent_audit_command(given)
    running = RunOptions.from_arguments(arguments, equivalent_command=command, call=call)

    audit_or_profile = run_audit(_inputs_from(arguments), audit_options, running, observer)
    observer.warn(audit_or_profile.summary["warnings"])
    return audit_or_profile


def harden(
    model: ModelLike,
    images: PathLike | Images,
    labels: PathLike | ArrayLike | None = None,
    *,
    epsilon: Any,
    threat: Threat | str | Sequence[Threat | str] = "linf",
    max_clean_loss: float | str = HardeningOptions.max_clean_loss,
    keep_frozen: bool = False,
    time_limit: Duration | Clock | None = None,
    epochs: int | None = None,
    steps: int = HardeningOptions.steps,
    batch_size: int | None = None,
    seed: int = 0,
    output_dir: PathLike | None = None,
    overwrite: bool = False,
    callbacks: Sequence[Any] = (),
    checks: bool = True,
    first_label: int | None = None,
    progress: bool | None = None,
    device: str = "auto",
    number_images: int | None = None,
    audit_images: int = 0,
    test_images: PathLike | Images | None = None,
    test_labels: PathLike | ArrayLike | None = None,
    options: LoadOptions | None = None,
    **card: Any,
) -> Any:
    """Fine-tunes a copy of a model against threats by adversarial training, and returns the copy.

    A tenth of the images, up to 500, are held out to choose the best weights, and the rest train.
    So audit the result on other images. The given model is never changed. Whatever went wrong, such
    as a collapse to one class, is issued as a `UserWarning`.

    Args:
        model: A Keras model or a PyTorch module, or a file, name or folder that gives one.
        images: At least 20 training images, in any form that `audit` takes.
        labels: Their labels, in any form that `audit` takes.
        epsilon: The size of the threat, or one size for each of several threats. A dict such as
            `{"noise": 0.1, "blur": 1}` gives both the threats and their sizes.
        threat: One or several of the threats that `audit` takes.
        max_clean_loss: The most clean accuracy that may be lost on the held-out images. 0.02, "2%"
            and 2 all mean two points.
        keep_frozen: Whether frozen layers are left out of the training. By default they train too.
        time_limit: The time for the training and any audits together. It is a number of seconds, a
            `timedelta`, or text such as "10m". The schedule is shortened to fit.
        epochs: The number of passes over the images. By default it is 30, or more for few images.
        steps: The number of gradients in each attack of the training.
        batch_size: The number of images in a step. By default it is 64, or 16 for large images.
        seed: The seed of the split and of the training.
        output_dir: The folder in which the model is saved. The same call resumes a stopped training
            there. Without it, nothing is saved.
        overwrite: Whether to replace a hardening that `output_dir` holds, rather than resume it.
        callbacks: Callbacks for Keras's `fit`, which also drives the training of a PyTorch module.
        checks: Whether to probe the model first for causes of a false result.
        first_label: The number that the labels give the first class: 0 or 1.
        progress: Whether to show the progress. By default a terminal or a notebook does.
        device: "auto", "cpu" or "gpu".
        number_images: The most images to take. By default all are taken.
        audit_images: The most images for an audit before the training and one after it, as
            `prgf harden` makes them. They are kept out of the training. It needs `output_dir`.
        test_images: Other images for those audits, so that none need be kept out of the training.
        test_labels: The labels of `test_images`.
        options: How to load a model that is given by name.
        **card: Keys of a model card, such as `input_range=(0, 255)`, `mean` and `std`.

    Returns:
        The hardened copy. A Keras copy is not compiled, unless it is multi-label: it then has the
        loss that says so. A PyTorch copy has the same class and `state_dict` keys, and is in
        evaluation mode. A timm or transformers name or folder gives that library's module.

    Raises:
        InputError: A setting, the model, the images or the labels cannot be used, or `output_dir`
            holds a different run.

    Example:
        >>> import keras
        >>> import numpy as np
        >>> import prgf_tf
        >>> layers = [keras.Input((4, 4, 1)), keras.layers.Flatten(), keras.layers.Dense(2)]
        >>> model = keras.Sequential(layers)
        >>> images = np.random.default_rng(0).random((40, 4, 4, 1))
        >>> labels = (images.mean(axis=(1, 2, 3)) > 0.5).astype(int)
        >>> hardened = prgf_tf.harden(model, images, labels, epsilon="2/255", epochs=1, steps=1)
        >>> hardened is model, hardened.output_shape
        (False, (None, 2))
    """
    arguments = locals()
    observer = _ApiObserver(progress)
    hardening_options = HardeningOptions.from_arguments(arguments)
    # `from_arguments` would take the training's `batch_size` for that of the target's queries.
    running = RunOptions(output_dir=output_dir, overwrite=overwrite, device=device)
    inputs = _inputs_from(arguments)
    hardened, assessment = run_hardening(inputs, hardening_options, running, observer, callbacks)
    observer.warn(assessment.summary["warnings"])
    return hardened


class _ApiObserver(Observer):
    """Issues each warning as a `UserWarning` at the user's line that called the public function.

    The public function itself must make the observer, since that line is found on the stack.
    """

    def __init__(self, progress: bool | None) -> None:
        super().__init__(is_interactive() if progress is None else progress)
        self.bar_delay = 0 if progress else _QUIET_SECONDS
        # Frame 0 is this method, frame 1 is the public function, and frame 2 is its caller.
        caller = inspect.stack(context=0)[2]
        self._filename = caller.filename
        self._line_number = caller.lineno

    def show_warning(self, message: str) -> None:
        warnings.warn_explicit(message, UserWarning, self._filename, self._line_number)


def _attack_with(arguments: Mapping[str, Any], observer: Observer) -> Run:
    """Runs the attack that the arguments of `attack` or `evaluate` describe."""
    if arguments["settings"]:
        settings = replace(arguments["settings"], **arguments["overrides"])
    else:
        settings = Settings(**arguments["overrides"])
    inputs = _inputs_from(arguments)
    run = run_attack(inputs, settings, RunOptions.from_arguments(arguments), observer)
    observer.warn(run.summary["warnings"])
    return run


def _inputs_from(arguments: Mapping[str, Any]) -> Inputs:
    return Inputs.from_arguments(arguments, options=arguments["options"] or LoadOptions())


def _non_default_audit_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the arguments of `audit` that differ from its defaults, except for `progress`."""
    given = {}
    for name, parameter in inspect.signature(audit).parameters.items():
        value = arguments[name]
        # The types are compared first, since `==` on an array gives no single truth value.
        is_default = type(value) is type(parameter.default) and value == parameter.default
        if name != "progress" and not is_default:
            given[name] = value
    return given


def _equivalent_audit_command(given: Mapping[str, Any]) -> str | None:
    """Returns the command that does what a call of `audit` does, or None if no command can."""
    if not all(is_path(given[name]) for name in _DATA_ARGUMENTS if name in given):
        return None
    flags = {}
    for name, value in given.items():
        flag = "input_dir" if name == "images" else name
        flags[flag] = value
    return command_for("audit", flags)


def _as_source_text(name: str, value: Any) -> str:
    """Returns the value of an argument as Python source, without any credentials in it.

    A value that has no short literal, such as a model or an array, is written as the argument's
    name, as if it were a variable.
    """
    if is_path(value):
        return repr(without_secrets(os.fspath(value)))
    if isinstance(value, Threat):
        return value.name
    if name in _DATA_ARGUMENTS:
        return name
    if isinstance(value, list | tuple):
        items = [_as_source_text(name, each) for each in value]
        if name in items:  # some item has no literal
            return name
        return f"[{', '.join(items)}]"
    if isinstance(value, int | float | dict):
        return repr(np.asarray(value).tolist())  # this makes a plain float of NumPy's
    return name
