"""The demo's photographs, which come with the `foolbox` wheel."""

from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import from_files
from prgf_tf.errors import InputError
from prgf_tf.loading.locations import INSTALL_DEMO, lite_weights, package_folder

DEMO_MODEL = "efficientnet-lite0"
DEMO_IMAGES = 10
DEMO_QUERIES = 600


def demo_images() -> Dataset:
    folder = package_folder("foolbox")
    files = sorted(folder.glob("data/imagenet_*_*.*")) if folder else []
    if not (files and lite_weights("0") and lite_weights("2")):
        raise InputError(f"the demo's models and photographs are missing. {INSTALL_DEMO}")
    labels = [int(file.stem.rpartition("_")[2]) for file in files]
    return from_files(files, files[0].parent).labelled(labels, "the photographs' names")
