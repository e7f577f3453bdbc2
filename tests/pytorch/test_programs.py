"""Programs of `torch.export`, as objects and as files."""

import io
import os
import sys
import zipfile

import numpy as np
import pytest

from prgf_tf import InputError, attack, audit, load_model
from tests.helpers import linear_logits, records, run_process, smallest_radii
from tests.pytorch.modules import BATCH, chained, linear_module

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def exported(module, batch=None, shape=(3, 8, 8)):
    free = None if batch else ({0: torch.export.Dim("n")},)
    return torch.export.export(module, (torch.rand(batch or 3, *shape),), dynamic_shapes=free)


@pytest.mark.parametrize("batch", [None, 1, 4])
@pytest.mark.parametrize("form", ["program", "module", "core operations", "file"])
def test_it_has_the_modules_size_logits_and_gradient(form, batch, target, tmp_path):
    program = exported(torch.nn.Sequential(*linear_module(), torch.nn.Softmax(1)).eval(), batch)
    torch.export.save(program, tmp_path / "m.pt2")
    forms = {
        "program": lambda: program,
        "module": program.module,
        "core operations": program.run_decompositions,
        "file": lambda: (tmp_path / "m.pt2").rename(tmp_path / "m.bin"),
    }
    model = load_model(forms[form]())
    assert model.image_size == (8, 8)
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-4)
    if form == "file":
        radius = float(np.median(smallest_radii(BATCH, "l2")))
        found = audit(model, BATCH, norm="l2", epsilons=[radius], black_box=False).summary
        assert (found["reliable"], found["curve"][0]["white_box_accuracy"]) == (True, 0.5)
        theirs, ours = (attack(target, BATCH, surrogates=s, method="gfcs") for s in (model, target))
        assert [r["queries"] for r in records(theirs)] == [r["queries"] for r in records(ours)]


def test_it_may_take_bytes_with_the_channels_last_or_stand_within_a_module():
    module = chained(lambda x: x.permute(0, 3, 1, 2) / 255, linear_module()).eval()
    program = torch.export.export(module, (torch.zeros(2, 8, 8, 3, dtype=torch.uint8),))
    for model in (program, chained(lambda x: x, exported(linear_module()).module())):
        np.testing.assert_allclose(load_model(model).logits(BATCH), linear_logits(BATCH), atol=1e-4)


@pytest.mark.parametrize("limits", [{"max": 3}, {"min": 3}, {"max": 64}])
def test_its_limits_on_the_batch_are_kept(limits):
    free = ({0: torch.export.Dim("n", **limits)},)
    program = torch.export.export(linear_module(), (torch.rand(3, 3, 8, 8),), dynamic_shapes=free)
    images = np.tile(BATCH, (11, 1, 1, 1))
    np.testing.assert_allclose(load_model(program).logits(images), linear_logits(images), atol=1e-4)


def test_a_file_of_transformers_with_a_keyword_input_loads_in_a_new_process(tmp_path):
    from transformers import ResNetConfig, ResNetForImageClassification

    config = ResNetConfig(depths=[1], hidden_sizes=[8], embedding_size=8, num_labels=5)
    module, images = ResNetForImageClassification(config).eval(), torch.ones(2, 3, 32, 32)
    torch.export.save(torch.export.export(module, (), {"pixel_values": images}), tmp_path / "m.pt2")
    code = "import prgf_tf; print(*prgf_tf.load_model('m.pt2').logits([[[[1] * 3] * 32] * 32])[0])"
    done = run_process([sys.executable, "-c", code], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    logits = np.array(done.stdout.split(), float)
    np.testing.assert_allclose(logits, module(images).logits[0].detach(), atol=1e-5)


def test_its_rounding_is_bridged():
    program = exported(chained(lambda x: (x * 255).round() / 255, linear_module()).eval())
    found = audit(program, BATCH, epsilons=[0.1], black_box=False).summary
    assert (found["reliable"], found["curve"][0]["robust_accuracy"]) == (True, 0)
    assert "cut by round" in found["control"]["obstacles"][0]


@pytest.mark.parametrize("layer", [torch.nn.Dropout(), torch.nn.BatchNorm2d(3)])
def test_one_that_was_exported_in_training_mode_is_refused(layer):
    module = torch.nn.Sequential(layer, linear_module())
    with pytest.raises(InputError, match=r"training mode.*export it again after \.eval\(\)"):
        load_model(exported(module))
    assert load_model(exported(module.eval())).num_classes == 5


def test_a_files_pickles_do_not_run_and_a_damaged_file_is_named(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.export.save(exported(linear_module()), tmp_path / "m.pt2")
    torch.save(Payload(), payload := io.BytesIO())
    with (
        zipfile.ZipFile(tmp_path / "m.pt2") as old,
        zipfile.ZipFile(tmp_path / "b.pt2", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, payload.getvalue() if "sample_inputs" in name else old.read(name))
    with pytest.raises(InputError, match="b.pt2.*--unsafe_load"):
        load_model(tmp_path / "b.pt2")
    assert not (tmp_path / "ran").exists()
    (tmp_path / "cut.pt2").write_bytes((tmp_path / "m.pt2").read_bytes()[:500])
    with pytest.raises(InputError, match="cut.pt2: torch.export.load cannot read it"):
        load_model(tmp_path / "cut.pt2")
