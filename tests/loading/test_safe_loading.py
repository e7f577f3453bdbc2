"""Without --unsafe_load, a model file runs no Python, writes no file and reads none but its own.

Every file that a model here reaches for is in the test's own temporary folder.
"""

import io
import json
import zipfile

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from tensorflow.core.protobuf import saved_model_pb2

from prgf_tf import InputError, LoadOptions, load_model
from tests.helpers import linear_logits, linear_model, linear_weights, random_images
from tests.loading.archives import serving_archive, tarred

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
BATCH = (random_images(2) / 255).astype("f")
IMAGES = tf.TensorSpec([None, 8, 8, 3])
TRUSTING = LoadOptions(unsafe_load=True)
v1 = tf.compat.v1


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "download").mkdir()
    return tmp_path / "download"


@pytest.fixture
def notes(tmp_path):
    """A file of the user's, outside the model's folder. It is unchanged at the end."""
    (path := tmp_path / "notes.txt").write_text("mine\n")
    yield path
    assert path.read_text() == "mine\n"


def scores(images):
    return (tf.reshape(images, [-1, 192]) - 0.5) @ linear_weights()


def assert_refused(path, cause=""):
    with pytest.raises(InputError, match=f"(?s){cause}.*--unsafe_load"):
        load_model(path)


def assert_is_linear(path, shift=0, options=None):
    logits = load_model(path, options=options).logits(BATCH)
    np.testing.assert_allclose(logits, linear_logits(BATCH) + shift, atol=1e-4)


def save(folder, effect=lambda module: None, **attributes):
    """A SavedModel that adds the result of `effect`, if any, to the linear model's logits."""
    module = tf.Module()
    for name, value in attributes.items():
        setattr(module, name, value)

    def serve(images):
        result = effect(module)
        return scores(images) + (tf.cast(result, "float32") if tf.is_tensor(result) else 0)

    module.__call__ = tf.function(serve, [IMAGES], autograph=False)
    tf.saved_model.save(module, str(folder), module.__call__)
    return folder


def edit_graph(folder, change):
    saved = saved_model_pb2.SavedModel.FromString((folder / "saved_model.pb").read_bytes())
    change(saved.meta_graphs[0])
    (folder / "saved_model.pb").write_bytes(saved.SerializeToString())


def table_of(path):
    lines = tf.lookup.TextFileInitializer(str(path), tf.string, -2, tf.int64, -1)
    return tf.lookup.StaticHashTable(lines, -1)


def write(path):
    tf.io.write_file(path, "theirs")


def write_in_a_branch(path):
    tf.cond(tf.timestamp() > 0, tf.function(lambda: write(path)), lambda: None)


EFFECTS = {
    "WriteFile": write_in_a_branch,
    "PrintV2": lambda path: tf.print("theirs", output_stream=f"file://{path}"),
    "SaveV2": lambda path: tf.raw_ops.SaveV2(
        prefix=path, tensor_names=["a"], shape_and_slices=[""], tensors=[1.0]
    ),
    "DebugIdentity": lambda path: tf.raw_ops.DebugIdentity(input=1, debug_urls=[f"file://{path}"]),
    "ReadFile": lambda path: tf.strings.length(tf.io.read_file(path)),
    "MatchingFiles": lambda path: tf.size(tf.io.matching_files(path)),
    "ImmutableConst": lambda path: tf.raw_ops.ImmutableConst(
        dtype=tf.uint8, shape=[1], memory_region_name=path
    ),
    "Dataset": lambda path: tf.data.TextLineDataset(path).reduce(0, lambda n, _: n + 1),
    "PyFunc": lambda path: tf.numpy_function(lambda: 0.0, [], tf.float64),
}


@pytest.mark.parametrize("operation", EFFECTS)
def test_a_saved_models_graph_reaches_no_file(operation, folder, notes):
    assert_refused(save(folder, lambda _: EFFECTS[operation](str(notes))), operation)


def test_the_flag_lets_it_read(folder, notes):
    save(folder, lambda _: EFFECTS["ReadFile"](str(notes)))
    assert_is_linear(folder, shift=len("mine\n"), options=TRUSTING)


def test_nothing_runs_while_it_is_loaded_or_differentiated(folder, notes):
    class Resource(tf.saved_model.experimental.TrackableResource):
        def _create_resource(self):
            return tf.constant(0.0)

        def _initialize(self):
            write(str(notes))

    assert_refused(save(folder / "a", resource=Resource()), "WriteFile")

    @tf.custom_gradient
    def same(images):
        return tf.identity(images), lambda slope: (write(str(notes)), slope)[1]

    module = tf.Module()
    module.__call__ = tf.function(lambda images: scores(same(images)), [IMAGES], autograph=False)
    tf.saved_model.save(module, str(folder / "b"))
    assert_refused(folder / "b", "WriteFile")


def test_a_download_and_a_hub_layer_are_checked_too(folder, notes):
    save(folder / "module", lambda _: write(str(notes)))
    with serving_archive(tarred(folder / "module")) as server:
        assert_refused(server.url, "WriteFile")
    assert_refused(f"file://{folder}/module", "WriteFile")

    def with_hub_layer(handle):
        settings = {"handle": str(handle), "batch_input_shape": [None, 8, 8, 3]}
        return hdf5_of(folder, {"class_name": "KerasLayer", "config": settings})

    assert_refused(with_hub_layer("module"), "WriteFile")
    assert_refused(with_hub_layer(save(notes.parent / "elsewhere")), "outside its folder")


def test_its_own_assets_are_read_and_no_others(folder, notes):
    (words := notes.parent / "words.txt").write_text("a\nb\nc\n")

    def use_both(module):
        size = tf.function(lambda path: tf.strings.length(tf.io.read_file(path), unit="BYTE"))
        return module.table.lookup(tf.constant("c")) + tf.cast(size(module.words), "int64")

    save(folder, use_both, table=table_of(words), words=tf.saved_model.Asset(str(words)))
    assert_is_linear(folder, shift=2 + 6)
    (folder / "assets" / "words.txt").unlink()
    (folder / "assets" / "words.txt").symlink_to(notes)
    assert_refused(folder, "notes.txt.*outside its folder")
    for name in ("../../notes.txt", str(notes)):
        edit_graph(folder, lambda g, name=name: setattr(g.asset_file_def[0], "filename", name))
        assert_refused(folder, "notes.txt.*outside its folder")


@pytest.mark.parametrize("name", ["assets.extra/prgf_card.json", "keras_metadata.pb"])
def test_what_is_read_beside_the_graph_is_in_the_folder(name, folder, notes):
    save(folder)
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).symlink_to(notes)
    assert_refused(folder, "notes.txt.*outside its folder")


def test_a_path_that_is_made_from_an_assets_is_not_its_own(folder, notes):
    def climb(module):
        return EFFECTS["ReadFile"](tf.strings.regex_replace(module.own, "download/assets/", ""))

    assert_refused(save(folder, climb, own=tf.saved_model.Asset(str(notes))), "ReadFile")


@pytest.mark.parametrize("writer_is", ["unused", "the main op", "an initialiser", "the restorer"])
def test_tensorflow_1_is_judged_by_what_runs(writer_is, folder, notes):
    (words := notes.parent / "words.txt").write_text("a\nb\nc\n")
    with tf.Graph().as_default(), v1.Session() as session:
        images, bias = v1.placeholder("float32", IMAGES.shape), v1.Variable(1.0)
        logits = (
            scores(images) + bias + tf.cast(table_of(words).lookup(tf.constant("c")), "float32")
        )
        writer = tf.io.write_file(str(notes), "theirs", name="writer")
        if writer_is == "an initialiser":
            v1.add_to_collection(v1.GraphKeys.TABLE_INITIALIZERS, writer)
        session.run(bias.initializer)
        main = {"unused": v1.tables_initializer(), "the main op": writer}.get(writer_is)
        v1.saved_model.simple_save(session, str(folder), {"x": images}, {"logits": logits}, main)
    if writer_is == "the restorer":
        edit_graph(folder, lambda graph: setattr(graph.saver_def, "restore_op_name", "writer"))
    if writer_is == "unused":
        assert_is_linear(folder, shift=1 + 2)
    else:
        assert_refused(folder, "WriteFile")


def hdf5_of(folder, layer):
    with h5py.File(folder / "model.h5", "w") as file:
        model = {"class_name": "Sequential", "config": {"name": "m", "layers": [layer]}}
        file.attrs["model_config"] = json.dumps(model)
    return folder / "model.h5"


def layer(name, module=None, **settings):
    return {"class_name": name, "config": settings} | ({"module": module} if module else {})


def function(module, name):
    return {"class_name": "function", "module": module, "config": name}


LAYERS = {
    "compat.v1.write_file": lambda _: layer("TFOpLambda", function="compat.v1.write_file"),
    "keras.utils.get_file": lambda _: layer("TFOpLambda", function="keras.utils.get_file"),
    "WriteFile": lambda _: layer("TensorFlowOpLayer", node_def={"op": "WriteFile"}),
    "InstanceMethod": lambda _: layer("InstanceMethod", attr_name="tofile"),
    "TFSMLayer": lambda path: layer("TFSMLayer", "keras.layers", filepath=path),
    "notes.txt": lambda path: layer("StringLookup", vocabulary=path),
    "builtins.open": lambda _: layer("Activation", activation=function("builtins", "open")),
    "os.remove": lambda _: layer("Dense", activation=function("keras.src.backend", "os.remove")),
    "save_img": lambda _: layer("save_img", "keras.utils"),
    "VGG16": lambda _: layer("VGG16", "keras.applications"),
}


@pytest.mark.parametrize("cause", LAYERS)
def test_a_keras_layer_reaches_no_file(cause, folder, notes):
    assert_refused(hdf5_of(folder, LAYERS[cause](str(notes))), cause)


def test_a_kerashub_preset_is_checked_like_a_file(folder, notes):
    task = layer("ImageClassifier", "keras_hub.models", part=LAYERS["notes.txt"](str(notes)))
    for name in ("config.json", "task.json"):
        (folder / name).write_text(json.dumps(task))
    (folder / "task.weights.h5").touch()
    assert_refused(folder, "notes.txt")


def test_the_loss_of_an_inner_model_imports_no_module(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    (folder / "inner_loss.py").write_text("open(__file__ + '.ran', 'w').close()")
    inner = tf_keras.Sequential([tf_keras.layers.Flatten(input_shape=(8, 8, 3))])
    config = tf_keras.saving.serialize_keras_object(tf_keras.Sequential([inner]))
    config["config"]["layers"][-1]["compile_config"] = {"loss": function("inner_loss", "f")}
    with zipfile.ZipFile(folder / "model.keras", "w") as archive:
        archive.writestr("config.json", json.dumps(config))
    with pytest.raises(InputError):
        load_model(folder / "model.keras")
    assert not (folder / "inner_loss.py.ran").exists()


def test_keras_2s_operation_layers_still_load(folder):
    images = tf_keras.Input((8, 8, 3))
    pixels = tf.nn.relu(tf.clip_by_value(tf.image.resize(images[:, :, :, :3], (8, 8)), 0, 1))
    halves = tf.stack([tf.cast(pixels, "float32") / 2, tf.identity(pixels) * 0.5])
    flat = tf_keras.layers.Flatten()(tf.reduce_sum(halves, axis=0) - 0.5)
    dense = tf_keras.layers.Dense(5, use_bias=False)
    model = tf_keras.Model(images, dense(flat))
    dense.set_weights([linear_weights()])
    model.save(str(folder / "model.h5"))
    assert_is_linear(folder / "model.h5")


@pytest.mark.parametrize("suffix", ["h5", "keras"])
@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_takes_no_weights_from_another_file(way, suffix, folder, notes):
    def add(file):
        if way == "link":
            file["a/b"] = h5py.ExternalLink(str(notes), "/")
        elif way == "storage":
            file.create_dataset("a/b", (4,), "u1", external=[(str(notes), 0, 4)])
        else:
            layout = h5py.VirtualLayout((4,), "u1")
            layout[:] = h5py.VirtualSource(str(notes), "c", (4,))
            file.create_virtual_dataset("a/b", layout)

    linear_model().save(path := folder / f"model.{suffix}")
    if suffix == "h5":
        with h5py.File(path, "a") as file:
            add(file)
    else:
        with zipfile.ZipFile(path) as archive:
            members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        with h5py.File(members["model.weights.h5"], "a") as file:
            add(file)
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content.getvalue())
    assert_refused(path, "another file")


def test_keras_3s_own_export_and_named_functions_still_load(folder):
    layers = [keras.Input((8, 8, 3)), keras.layers.Lambda(keras.activations.relu), linear_model()]
    keras.Sequential(layers).save(folder / "model.keras")
    assert_is_linear(folder / "model.keras")
    linear_model().export(folder / "export", verbose=False)
    assert_is_linear(folder / "export")


def test_onnx_takes_weights_from_its_own_folder_alone(folder, tmp_path):
    onnx = pytest.importorskip("onnx")
    make = onnx.helper
    nodes = [
        make.make_node("Flatten", ["x"], ["flat"]),
        make.make_node("MatMul", ["flat", "w"], ["y"]),
    ]
    ends = [
        make.make_tensor_value_info(n, 1, s) for n, s in (("x", ["n", 8, 8, 3]), ("y", ["n", 5]))
    ]
    weights = onnx.numpy_helper.from_array(linear_weights(), "w")
    graph = make.make_graph(nodes, "linear", ends[:1], ends[1:], [weights])
    model = make.make_model(graph, ir_version=8, opset_imports=[make.make_opsetid("", 17)])
    onnx.save(model, path := folder / "m.onnx", save_as_external_data=True, location="w.data")
    assert_is_linear(path, shift=0.5 * linear_weights().sum(axis=0))
    (folder / "w.data").symlink_to((folder / "w.data").rename(tmp_path / "w.data"))
    assert_refused(path, "outside its folder")
    model.graph.initializer[0].external_data[0].value = "../w.data"
    path.write_bytes(model.SerializeToString())
    assert_refused(path, "outside its folder")


def test_litert_runs_no_tensorflow_operation_that_reaches_a_file(folder, notes):
    pytest.importorskip("ai_edge_litert")
    save(folder, lambda _: EFFECTS["ReadFile"](str(notes)))
    converter = tf.lite.TFLiteConverter.from_saved_model(str(folder))
    converter.target_spec.supported_ops = [tf.lite.OpsSet.SELECT_TF_OPS]
    (folder / "m.tflite").write_bytes(converter.convert())
    assert_refused(folder / "m.tflite", "ReadFile")


@pytest.mark.parametrize(
    "name",
    ["m.keras", "M.H5", "m.onnx", "m.tflite", "m.pt2", "m.pth", "saved_model.pb", "m.keras.1", "m"],
)
@pytest.mark.parametrize("key", ["source", "custom_objects", "card"])
def test_only_a_toml_file_leads_to_python(name, key, folder):
    (folder / "beside_a_card.py").write_text("open(__file__ + '.ran', 'w').close()")
    (folder / "card.toml").write_text('source = "python:beside_a_card:model"')
    (folder / "real.h5").touch()
    texts = {
        "source": 'source = "python:beside_a_card:model"',
        "custom_objects": 'source = "real.h5"\ncustom_objects = "beside_a_card"',
        "card": 'source = "card.toml"',
    }
    (folder / name).write_text(texts[key])
    with pytest.raises(InputError):
        load_model(folder / name)
    assert not (folder / "beside_a_card.py.ran").exists()


def test_a_models_name_is_no_card_even_for_another_model(folder):
    linear_model().save(folder / "real.keras")
    (folder / "model.keras").write_text('source = "real.keras"')
    with pytest.raises(InputError, match="neither a Keras archive nor HDF5"):
        load_model(folder / "model.keras")


def test_the_card_within_an_export_names_no_code_and_no_file(folder, notes):
    (save(folder) / "assets.extra").mkdir()
    card = folder / "assets.extra" / "prgf_card.json"
    card.write_text(json.dumps({"surrogates": ["python:a:b"], "custom_objects": "a"}))
    assert load_model(folder).card.surrogates is load_model(folder).card.custom_objects is None
    card.write_text(json.dumps({"class_names": str(notes)}))
    with pytest.raises(InputError, match="`class_names` is not a list"):
        load_model(folder)
