"""Without --unsafe_load, nothing in a `.pt2` file runs as Python or reaches another file."""

import json
import zipfile

import numpy as np
import pytest

from prgf_tf import InputError, load_model
from tests.helpers import linear_logits
from tests.pytorch.modules import BATCH, linear_module

torch = pytest.importorskip("torch", reason="needs PyTorch: make torch")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    free = ({0: torch.export.Dim("n")},)
    program = torch.export.export(linear_module(), (torch.rand(3, 3, 8, 8),), dynamic_shapes=free)
    torch.export.save(program, path := tmp_path_factory.mktemp("program") / "m.pt2")
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def saved_with(members, folder, **changes):
    """Saves the program with these keys of its JSON replaced, wherever they occur."""

    def changed(values):
        return values | {key: changes[key] for key in values.keys() & changes}

    with zipfile.ZipFile(folder / "m.pt2", "w") as archive:
        for name, content in members.items():
            if name.endswith("models/model.json"):
                content = json.dumps(json.loads(content, object_hook=changed))
            archive.writestr(name, content)
    return folder / "m.pt2"


@pytest.mark.parametrize("key", ["expr_str", "forward_arg_names", "out_spec", "target"])
def test_its_text_is_not_run(key, members, tmp_path):
    code = f"open('{tmp_path}/ran', 'w')"
    imports = {"default_factory_module": "this", "default_factory_name": "s", "dict_context": []}
    spec = {"type": "collections.defaultdict", "context": imports, "children_spec": []}
    values = {
        "expr_str": code,
        "forward_arg_names": [f"x={code}"],
        "out_spec": json.dumps([1, spec]),
        "target": "torch.ops.aten.from_file.default",
    }
    with pytest.raises(InputError, match="--unsafe_load"):
        load_model(saved_with(members, tmp_path, **{key: values[key]}))
    assert not (tmp_path / "ran").exists()


def test_its_guards_are_left_out(members, tmp_path):
    model = load_model(saved_with(members, tmp_path, guards_code=[f"open('{tmp_path}/ran', 'w')"]))
    np.testing.assert_allclose(model.logits(BATCH), linear_logits(BATCH), atol=1e-4)
    assert not (tmp_path / "ran").exists()


def test_compiled_code_is_refused(members, tmp_path):
    with pytest.raises(InputError, match="compiled code.*--unsafe_load"):
        load_model(saved_with(members | {"m/data/aotinductor/model/a.so": b""}, tmp_path))
