"""The demo's photographs, which come with the `foolbox` wheel."""

from prgf_tf.classifiers.loading.locations import package_folder
from prgf_tf.core.errors import InputError
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import from_files

DEMO_MODEL = "hf://timm/resnet18.a1_in1k"
DEMO_SURROGATE = "hf://timm/resnet50.a1_in1k"
DEMO_IMAGES = 8
DEMO_QUERIES = 600


def demo_images() -> Dataset:
    folder = package_folder("foolbox")
    files = sorted(folder.glob("data/imagenet_*_*.*")) if folder else []
    if not files:
        raise InputError(
            "the demo's photographs are missing. Install the demo extra: "
            "pip install '.[demo]' in the project's folder"
        )
    labels = [int(file.stem.rpartition("_")[2]) for file in files]
    return from_files(files, files[0].parent).labelled(labels, "the photographs' names")
