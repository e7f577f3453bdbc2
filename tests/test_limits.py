"""Input past a stated limit is refused quickly, and below it the work grows no faster than it."""

import contextlib
import http.server
import threading
import time
import zipfile

import numpy as np
import pytest

from prgf_tf import InputError, LoadOptions, load_model
from prgf_tf.classifiers.loading.card_files import read_card
from prgf_tf.classifiers.serving import http_connection as client
from prgf_tf.classifiers.serving.address import parse_address
from prgf_tf.classifiers.serving.faults import Fault
from prgf_tf.classifiers.serving.transport import read_token
from prgf_tf.data import zip_members
from prgf_tf.data.sources import find_images
from tests.helpers import random_images


@contextlib.contextmanager
def replying(beginning, again, pause=0.0):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            with contextlib.suppress(OSError):
                self.wfile.write(beginning)
                for _ in range(1000):
                    self.wfile.write(again)
                    time.sleep(pause)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = parse_address(f"http://127.0.0.1:{server.server_port}/v1/models/m")
        yield client.HttpConnection(address, LoadOptions(timeout=0.5), None)
        server.shutdown()


@pytest.mark.parametrize("beginning", [b"HTTP/1.0 200 OK\r\n\r\n", b"HTTP/1.0 200 OK\r\nX-Slow: "])
def test_the_timeout_is_for_a_whole_reply(beginning):
    with replying(beginning, b"a", 0.02) as server, pytest.raises(Fault, match="timed out"):
        server.get_json("/")


def test_a_reply_without_end_is_refused(monkeypatch):
    monkeypatch.setattr(client, "MAX_REPLY_BYTES", 2**20)
    with (
        replying(b"HTTP/1.0 200 OK\r\n\r\n", b" " * 2**16) as server,
        pytest.raises(Fault, match="larger than 1 MB"),
    ):
        server.get_json("/")


def test_a_deeply_nested_reply_is_no_traceback():
    with (
        replying(b"HTTP/1.0 200 OK\r\n\r\n", b"[" * 100) as server,
        pytest.raises(Fault, match="not JSON"),
    ):
        server.get_json("/")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mean = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("#" * 2**24, "larger than 16 MB"),
        ("image_size = 100000", "up to 4,096 pixels"),
        ("num_classes = 1000000000", "to 1,000,000"),
        ("mean = " + "9" * 400, "`mean` is"),
    ],
    ids=range(5),
)
def test_a_card_beyond_the_limits(tmp_path, text, cause):
    (tmp_path / "m.toml").write_text(f'source = "m.keras"\n{text}')
    with pytest.raises(InputError, match=cause):
        load_model(tmp_path / "m.toml")


def test_the_image_size_has_a_limit(prgf, files):
    outcome = prgf("audit", *files.flags, "--image_size=1000000")
    assert (outcome.status, "--image_size=1000000: the limit" in outcome.err) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_cards_and_tokens_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "m.toml").write_text(
        'source = "m.keras"\r\nclass_names = ["Käfer", "Vögel"]\r\n', encoding
    )
    (tmp_path / "token").write_text("s3cret\r\n", encoding)
    assert read_card(tmp_path / "m.toml").class_names == ("Käfer", "Vögel")
    assert read_token(LoadOptions(token_file=str(tmp_path / "token"))) == "s3cret"


@pytest.mark.parametrize(
    ("count", "cause"), [(10**9, "holds only"), (3 * 10**6, "the limit is 2,000,000")]
)
def test_a_declared_number_of_images(tmp_path, count, cause):
    with (
        zipfile.ZipFile(tmp_path / "x.npz", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("images.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(
            file, {"descr": "|u1", "fortran_order": False, "shape": (count, 2, 2)}
        )
        file.write(bytes(12 * 10**6))
    with pytest.raises(InputError, match=cause):
        find_images(tmp_path / "x.npz")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_image_of_an_archive_costs_a_block_or_two_wherever_it_lies(tmp_path, monkeypatch, save):
    monkeypatch.setattr(zip_members, "_BLOCK_BYTES", 1000)
    monkeypatch.setattr(zip_members, "_CACHED_BLOCKS", 2)
    unpack, unpacked = zip_members.ZipMember._unpack, []
    monkeypatch.setattr(
        zip_members.ZipMember, "_unpack", lambda *a: unpacked.append(a) or unpack(*a)
    )
    images = random_images(500) // 16
    save(tmp_path / "x.npz", images=images)
    entries = find_images(tmp_path / "x.npz").entries
    for index in np.random.default_rng(0).permutation(500):
        np.testing.assert_array_equal(entries[index].read(), images[index])
    assert len(unpacked) < 2 * 500
