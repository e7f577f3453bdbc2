"""Implements `prgf train_cifar10`, which trains the networks of the paper's CIFAR-10 tables.

They are the three targets and the surrogate that `prgf reproduce` needs for Tables 3 and 5.
"""

from dataclasses import dataclass
from pathlib import Path

from prgf_tf.classifiers.device import DeviceOptions, uses_gpu
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.options import INPUTS, OUTPUT, TRAINING, Options, option

_NETWORKS = ["resnet-50", "densenet-121", "senet-18", "wrn-34-10"]


@dataclass(frozen=True, kw_only=True)
class TrainCifar10Options(Options):
    """Which of the paper's networks are trained, and how."""

    network: str | None = option(
        None, INPUTS, "The network. By default, all that are missing.", choices=_NETWORKS
    )
    data_dir: str = option(
        "cifar-10-batches-py", INPUTS, "An unpacked CIFAR-10 download, in any format."
    )
    epochs: int = option(200, TRAINING, "The number of passes over the training set.", lowest=1)
    batch_size: int = option(128, TRAINING, "The number of images in a step.", lowest=1)
    learning_rate: float = option(0.1, TRAINING, "The first learning rate.", is_positive=True)
    seed: int = option(0, TRAINING, "The seed of weights and augmentation.", lowest=0)
    output_dir: str = option(
        "cifar10_models",
        OUTPUT,
        "The folder for the models, which `prgf reproduce` takes as --cifar10_dir.",
    )


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = Flags("train_cifar10", "Trains the networks of Tables 3 and 5. A GPU is advisable.")
    flags.add(TrainCifar10Options)
    flags.add(DeviceOptions, only=["device"])
    flags.parse(arguments)
    options = flags.build(TrainCifar10Options)

    start_tensorflow(flags.build(DeviceOptions).device)
    import keras

    from prgf_tf.cli.terminal import say
    from prgf_tf.workflows.training.cifar10 import read_split, train

    say(f"Training runs on the {'GPU' if uses_gpu() else 'CPU'}")
    training_set = read_split(Path(options.data_dir), "data_batch_*")
    test_set = read_split(Path(options.data_dir), "test_batch*")
    networks = [options.network] if options.network else _NETWORKS
    for name in networks:
        path = Path(options.output_dir, f"{name}.keras")
        if path.exists():
            say(f"{path} is there already; remove it to train again.")
            continue
        # Each network starts from the seed, so it does not depend on which others are trained.
        keras.utils.set_random_seed(options.seed)
        train(
            name,
            training_set,
            test_set,
            path,
            options.epochs,
            options.batch_size,
            options.learning_rate,
        )
        say(f"Written: {path}")
    return 0
