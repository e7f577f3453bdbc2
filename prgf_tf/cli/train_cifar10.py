"""`prgf train_cifar10`."""

from pathlib import Path

from prgf_tf.classifiers.device import uses_gpu
from prgf_tf.cli.flag_sets import FlagSet, define_device_choice
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError

NETWORKS = ["resnet-50", "densenet-121", "senet-18", "wrn-34-10"]


def main(arguments: list[str]) -> int:
    flag = FlagSet("train_cifar10", "Trains the networks of Tables 3 and 5. It wants a GPU.")
    flag.choice("network", None, NETWORKS, "The network. By default, all that are missing.")
    flag.text("data_dir", "cifar-10-batches-py", "An unpacked CIFAR-10 download, in any format.")
    flag.text("output_dir", "cifar10_models", "Where `prgf reproduce` looks (--cifar10_dir).")
    flag.whole("epochs", 200, "Passes over the training set.", 1)
    flag.whole("batch_size", 128, "Images in a step.", 1)
    flag.number("learning_rate", 0.1, "The first learning rate.")
    flag.whole("seed", 0, "The seed of weights and augmentation.", 0)
    define_device_choice(flag)
    flag.parse(arguments)
    if flag.learning_rate <= 0:
        raise InputError(f"--learning_rate={flag.learning_rate}: expected a positive number")

    start_tensorflow(flag)
    import keras

    from prgf_tf.cli.terminal import say
    from prgf_tf.training.cifar10 import read_split, train

    say(f"Training runs on the {'GPU' if uses_gpu() else 'CPU'}")
    splits = [read_split(Path(flag.data_dir), name) for name in ("data_batch_*", "test_batch*")]
    for name in [flag.network] if flag.network else NETWORKS:
        path = Path(flag.output_dir, f"{name}.keras")
        if path.exists():
            say(f"{path} is there already; remove it to train again.")
            continue
        keras.utils.set_random_seed(flag.seed)
        train(name, splits[0], splits[1], path, flag.epochs, flag.batch_size, flag.learning_rate)
        say(f"Written: {path}")
    return 0
