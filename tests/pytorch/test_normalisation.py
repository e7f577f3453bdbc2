"""PyTorch models that declare nothing, with a handful of images."""

import numpy as np
import pytest

from prgf_tf import load_model
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD
from tests.helpers import RESNET_18, checked, failed, needs_shared, photograph, reference_images

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
timm, torchvision = map(pytest.importorskip, ("timm", "torchvision"))
NORMALISE = torchvision.transforms.Normalize(IMAGENET_MEAN, IMAGENET_STD)


@pytest.fixture(scope="module")
def bare(hub):
    module = torchvision.models.resnet18()
    module.load_state_dict(timm.create_model(f"hf-hub:{RESNET_18}", pretrained=True).state_dict())
    return module.eval()


@needs_shared
@pytest.mark.parametrize(
    ("start", "count", "labelled"), [(0, 1, False), (10, 2, True), (20, 4, False)]
)
def test_a_resnet_without_its_normalisation_is_flagged(bare, start, count, labelled):
    images, labels = reference_images("imagenet", count, start)
    given = images, labels if labelled else None
    message = failed(checked(load_model(bare, image_size=224), *given))["normalisation"]
    assert "ImageNet's fits" in message and "mean = [0.485, 0.456, 0.406]" in message
    for sound in (
        load_model(bare, image_size=224, mean=IMAGENET_MEAN, std=IMAGENET_STD),
        load_model(torch.nn.Sequential(NORMALISE, bare).eval(), image_size=224),
    ):
        assert not checked(sound, *given)


def test_as_a_surrogate_it_gets_a_note(bare):
    found = checked(f"hf://{RESNET_18}", [photograph()], surrogates=bare, method="gfcs")
    assert not found["normalisation"]["undermines"]


@needs_shared
@pytest.mark.parametrize("is_normalised", [False, True])
def test_a_small_model_is_judged_by_what_it_was_trained_on(is_normalised):
    images = np.stack(reference_images("cifar10", 100)[0])
    torch.manual_seed(0)
    layers = torch.nn.Conv2d(3, 16, 3), torch.nn.BatchNorm2d(16, momentum=None), torch.nn.Flatten()
    module = torch.nn.Sequential(*layers, torch.nn.Linear(14400, 10))
    batch = torch.tensor(images[30:] / 255).float().permute(0, 3, 1, 2)
    module(NORMALISE(batch) if is_normalised else batch)
    for start in range(0, 30, 3):
        found = checked(module.eval(), images[start : start + 3])
        assert ("normalisation" in failed(found)) == is_normalised


@pytest.mark.parametrize(("classes", "undermines"), [(1000, True), (5, False)])
def test_without_batch_normalisation_its_first_layer_must_not_get_bare_pixels(classes, undermines):
    torch.manual_seed(0)
    module = torchvision.models.squeezenet1_1(num_classes=classes).eval()
    found = checked(load_model(module, image_size=224), [photograph()])
    assert found["normalisation"]["undermines"] == undermines
    wrapped = torch.nn.Sequential(NORMALISE, module).eval()
    assert "normalisation" not in checked(load_model(wrapped, image_size=224), [photograph()])
