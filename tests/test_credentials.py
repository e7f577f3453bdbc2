"""No credential reaches a file, the terminal or a traceback. All of these are made up."""

import html
import json
import logging
import random
import shutil
import string
import sys
import traceback
from urllib.parse import quote

import pytest

from prgf_tf import LoadOptions, PrgfError, harden, load_model
from prgf_tf.classifiers.loading.export import export
from tests.loading.serving.scripted import scripted
from tests.training.two_features import fragile, made_up


@pytest.fixture
def secret(request, monkeypatch):
    """A new one for each test, since those that have been seen are remembered."""
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    return fresh(random.Random(request.node.name))


def fresh(rng):
    return "k9" + "".join(rng.choices(string.ascii_letters + string.digits, k=22))


def echo(request):
    said = f"no entry for {request.path} {request.headers['Authorization']}"
    return (403, said), {"error": said}


def everything_in(error):
    """Also the errors that a traceback leaves out, which an error tracker may still send."""
    texts, waiting = ["".join(traceback.format_exception(error))], [error]
    while waiting:
        if each := waiting.pop():
            texts.append(repr(each))
            waiting += [each.__cause__, each.__context__]
    return "\n".join(texts)


def failure_of(source, **options):
    with pytest.raises(PrgfError) as raised:
        load_model(source, image_size=8, options=LoadOptions(retries=0, **options))
    return everything_in(raised.value)


ADDRESSES = [
    "http://{host}/m.tar.gz?sig={secret}",
    "http://{host}/m.tar.gz?{secret}",
    "http://{host}/m.tar.gz?a=1,b&mail=a@b.c&sig={secret}",
    "http://{host}/m.tar.gz#{secret}",
    "http://{secret}@{host}/m.tar.gz",
    "http://me:{secret}@{host}/m.tar.gz",
    "http://me:a@{secret}@{host}/m.tar.gz",
    "http://me:{secret}/{secret}@{host}/m.tar.gz",
    "http://me:{secret}#x,{secret}@{host}/m.tar.gz",
    "http://:{secret}@{host}/v1/models/m",
    "http://{host}/v2/models/m?key={secret}",
    "grpc://me:{secret}@{host}/m",
    "htp://me:{secret}@{host}/m?key={secret}",
    "me:{secret}@{host}/v1/models/m",
    "{host}/m.tar.gz?sig={secret}",
]


@pytest.mark.parametrize("form", ADDRESSES)
def test_an_address_in_python_or_in_a_card(form, secret, tmp_path):
    other = secret[::-1]
    with scripted(echo) as host:
        (card := tmp_path / "card.toml").write_text(
            f'source = "{form.format(host=host, secret=other)}"'
        )
        shown = failure_of(form.format(host=host, secret=secret)) + failure_of(card)
    assert secret not in shown and other not in shown
    assert host in shown


def test_an_address_in_any_flag_however_it_is_spelled(prgf, files, secret, tmp_path):
    rng = random.Random(secret)
    spellings = [
        ["--model={}"],
        ["--model", "{}"],
        ["--model:{}"],
        ["--modle={}"],
        ["--seed={}"],
        ["--input_dir={}"],
        ["--labels={}"],
        ["--flagfile={}"],
        ["{}"],
    ]
    with scripted(echo) as host:
        for form in ADDRESSES:
            for spelling in spellings:
                address = form.format(host=host, secret=(hidden := fresh(rng)))
                given = [each.format(address) for each in spelling]
                if rng.random() < 0.3:
                    (tmp_path / "flags").write_text("\n".join(given))
                    given = ["--flagfile=flags"]
                outcome = prgf("attack", *files.flags, *given)
                assert outcome.status == 2, (address, spelling)
                assert hidden not in outcome.out + outcome.err, (address, spelling)


@pytest.mark.parametrize("form", ["me:{}@127.0.0.1:1", "ray://127.0.0.1:1?token={}"])
def test_ray_is_given_no_credentials(form, prgf, secret):
    outcome = prgf("attack", f"--ray_address={form.format(secret)}")
    assert (outcome.status, "--ray_address" in outcome.err) == (2, True)
    assert secret not in outcome.err


def test_a_run_uses_the_credentials_and_saves_none(prgf, files, target, secret, tmp_path):
    archive = shutil.make_archive(tmp_path / "m", "gztar", export(target, tmp_path / "export"))
    query = f"?parts=a,b&sig={secret}"

    def answer(request):
        if query in request.path and request.headers["Authorization"]:
            return 200, (tmp_path / archive).read_bytes()
        return echo(request)

    with scripted(answer) as host:
        signed, public = f"http://me:{secret}@{host}/m.tar.gz{query}", f"http://{host}/m.tar.gz"
        models = "--model", signed, "--surrogates", f"{signed},{files.surrogate}"
        rest = f"--token_env={secret}", "--max_queries=30", "--output_dir=out", "--nochecks"
        outcome = prgf("attack", f"--input_dir={files.images}", *models, *rest)
    assert outcome.status == 0, outcome.err
    assert secret not in outcome.out + outcome.err
    for path in tmp_path.rglob("*"):
        assert secret not in str(path)
        assert path.is_dir() or secret.encode() not in path.read_bytes(), path
    command = json.loads((tmp_path / "out" / "summary.json").read_text())["command"]
    assert f"--model {public} --surrogates {public},{files.surrogate} " in command


def test_a_redirect_to_a_signed_address(secret):
    def answer(request):
        if request.path.startswith("/m"):
            return 302, b"", {"Location": f"/elsewhere?sig={secret}"}
        return 404, b""

    with scripted(answer) as host:
        shown = failure_of(f"http://{host}/m.tar.gz")
    assert "404" in shown and secret not in shown


def test_the_password_of_a_proxy(secret, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "")
    monkeypatch.setenv("no_proxy", "")
    with scripted(lambda r: ((407, r.headers["Proxy-Authorization"] + secret), b"")) as host:
        monkeypatch.setenv("http_proxy", f"http://me:{secret}@{host}")
        shown = failure_of(f"http://{host}/m.tar.gz")
    assert "407" in shown and secret not in shown


@pytest.mark.parametrize(
    "repeat",
    [
        lambda token: {"error": f"bad token {token}"},
        lambda token: {"error": f"bad token {token[:16]}..."},
        lambda token: f"bad token {quote(token, safe='')}".encode(),
        lambda token: f"bad token {token * 5000}".encode(),
        lambda token: f"bad token {quote(token)}".encode(),
        lambda token: f"bad token {html.escape(token).replace('+', '&#43;')}".encode(),
    ],
    ids=["whole", "cut", "escaped", "long", "partly escaped", "in HTML"],
)
def test_a_token_that_the_server_repeats(repeat, secret, monkeypatch):
    monkeypatch.setenv("OWN_TOKEN", f'{secret[:12]}+{secret[12:]}/"+=')
    with scripted(lambda r: (401, repeat(r.headers["Authorization"].split()[1]))) as host:
        shown = failure_of(f"http://{host}/v1/models/m", token_env="OWN_TOKEN")
    assert "bad token" in shown and secret[:12] not in shown


@pytest.mark.parametrize("option", ["token_env", "token_file"])
def test_a_token_that_is_malformed_or_in_the_wrong_place(option, secret, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OWN_TOKEN", f"{secret}\nmore")
    (tmp_path / "OWN_TOKEN").write_text(f"{secret}\nmore")
    with scripted(echo) as host:
        for value in ("OWN_TOKEN", secret):
            shown = failure_of(f"http://{host}/v1/models/m", **{option: value})
            assert f"--{option}" in shown and secret not in shown


def test_another_librarys_log_and_a_crash(prgf, secret, monkeypatch, capsys):
    def crash(_):
        logging.lastResort.handle(logging.makeLogRecord({"msg": f"got http://h/m?sig={secret}"}))
        raise KeyError(f"http://me:{secret}@h/m")

    monkeypatch.setattr("prgf_tf.cli.models.main", crash)
    monkeypatch.setattr(sys, "excepthook", sys.__excepthook__)
    with pytest.raises(KeyError) as raised:
        prgf("models")
    sys.excepthook(raised.type, raised.value, raised.tb)
    shown = capsys.readouterr().err
    assert "got http://h/m\n" in shown and "KeyError: 'http://h/m'" in shown
    assert secret not in shown


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_hardening_saves_the_addresses_of_a_card_without_them(secret, tmp_path):
    address = f"http://127.0.0.1/m.tar.gz?sig={secret}"
    card = {"url": address, "surrogates": [address]}
    harden(fragile(), *made_up(40), epsilon=0.1, epochs=1, output_dir=tmp_path, **card)
    saved = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert b"http://127.0.0.1/m.tar.gz" in saved and secret.encode() not in saved


@pytest.mark.parametrize("name", ["model@2x.keras", "what?.keras", "a#1.keras", "no/a:b@c"])
def test_other_names_stay_as_they_are(name):
    assert f"{name} is no file" in failure_of(name)
