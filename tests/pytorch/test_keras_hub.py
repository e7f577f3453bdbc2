"""KerasHub needs no PyTorch, but another Keras than `make test` has, so it is tested here."""

import keras
import numpy as np
import pytest

from prgf_tf import InputError, load_model
from tests.helpers import photograph

keras_hub = pytest.importorskip("keras_hub", reason="needs KerasHub: make torch")


def classifier(**converter):
    keras.utils.set_random_seed(0)
    backbone = keras_hub.models.ResNetBackbone([64], [3], [64], [1], [1], "basic_block")
    preprocessor = keras_hub.models.ResNetImageClassifierPreprocessor(
        keras_hub.layers.ResNetImageConverter(image_size=(48, 48), **converter)
    )
    return keras_hub.models.ResNetImageClassifier(backbone, 4, preprocessor)


@pytest.mark.parametrize(
    "converter",
    [
        {"scale": [0.017, 0.018, 0.019], "offset": [-2.1, -2.0, -1.8], "interpolation": "bicubic"},
        {"scale": 1 / 255, "crop_to_aspect_ratio": False, "antialias": True},
        {"crop_to_aspect_ratio": False, "pad_to_aspect_ratio": True},
    ],
)
def test_an_object_a_file_and_a_preset_answer_as_predict_does(converter, tmp_path):
    model, photo = classifier(**converter), photograph()
    expected = model.predict(photo[None], verbose=0)
    model.save(tmp_path / "model.keras")
    model.save_to_preset(tmp_path / "preset")
    for form in (model, tmp_path / "model.keras", tmp_path / "preset"):
        loaded = load_model(form)
        image = loaded.framing.fit(photo, loaded.shape_for((0, 0, 3)))
        np.testing.assert_allclose(loaded.logits(image[None]), expected, atol=0.01 * expected.std())


def test_a_preset_of_a_backbone_does_not_get_a_random_head(tmp_path):
    classifier().backbone.save_to_preset(tmp_path)
    with pytest.raises(InputError, match="backbone, and no image classifier"):
        load_model(tmp_path)
