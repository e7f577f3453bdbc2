"""`prgf train_cifar10`."""

from dataclasses import dataclass
from pathlib import Path

from prgf_tf.classifiers.device import DeviceOptions, uses_gpu
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.options import INPUTS, OUTPUT, TRAINING, Options, option

NETWORKS = ["resnet-50", "densenet-121", "senet-18", "wrn-34-10"]


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(Options):
    """Which of the paper's networks are trained, and how."""

    network: str | None = option(
        None, INPUTS, "The network. By default, all that are missing.", choices=NETWORKS
    )
    data_dir: str = option(
        "cifar-10-batches-py", INPUTS, "An unpacked CIFAR-10 download, in any format."
    )
    epochs: int = option(200, TRAINING, "Passes over the training set.", lowest=1)
    batch_size: int = option(128, TRAINING, "Images in a step.", lowest=1)
    learning_rate: float = option(0.1, TRAINING, "The first learning rate.", is_positive=True)
    seed: int = option(0, TRAINING, "The seed of weights and augmentation.", lowest=0)
    output_dir: str = option(
        "cifar10_models", OUTPUT, "Where `prgf reproduce` looks (--cifar10_dir)."
    )


def main(arguments: list[str]) -> int:
    flags = Flags("train_cifar10", "Trains the networks of Tables 3 and 5. It wants a GPU.")
    flags.add(TrainingOptions)
    flags.add(DeviceOptions, only=["device"])
    flags.parse(arguments)
    asked = flags.build(TrainingOptions)

    start_tensorflow(flags.build(DeviceOptions).device)
    import keras

    from prgf_tf.cli.terminal import say
    from prgf_tf.workflows.training.cifar10 import read_split, train

    say(f"Training runs on the {'GPU' if uses_gpu() else 'CPU'}")
    splits = [read_split(Path(asked.data_dir), name) for name in ("data_batch_*", "test_batch*")]
    for name in [asked.network] if asked.network else NETWORKS:
        path = Path(asked.output_dir, f"{name}.keras")
        if path.exists():
            say(f"{path} is there already; remove it to train again.")
            continue
        keras.utils.set_random_seed(asked.seed)
        train(name, splits[0], splits[1], path, asked.epochs, asked.batch_size, asked.learning_rate)
        say(f"Written: {path}")
    return 0
