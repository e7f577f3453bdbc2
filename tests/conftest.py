from types import SimpleNamespace

import huggingface_hub
import pytest
from hypothesis import settings

from prgf_tf import load_model
from prgf_tf.cli.main import main
from tests import helpers

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PRGF_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("TFHUB_CACHE_DIR", raising=False)


@pytest.fixture(scope="session")
def hub():
    """For tests that download. Any answer of the hub, a refusal too, lets them run."""
    try:
        huggingface_hub.HfApi().model_info(helpers.RESNET_18, timeout=30)
    except huggingface_hub.errors.HfHubHTTPError:
        pass
    except Exception as error:
        pytest.skip(f"Hugging Face cannot be reached: {type(error).__name__}")


@pytest.fixture(scope="session")
def target():
    return load_model(helpers.linear_model())


@pytest.fixture(scope="session")
def surrogate():
    return load_model(helpers.linear_model(noise=1.0))


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A target, a surrogate and images on disk, and the flags that name them."""
    folder = tmp_path_factory.mktemp("files")
    paths = SimpleNamespace(
        target=folder / "target.keras",
        surrogate=folder / "surrogate.keras",
        images=helpers.write_images(folder / "images"),
    )
    helpers.linear_model().save(paths.target)
    helpers.linear_model(noise=1.0).save(paths.surrogate)
    paths.flags = [
        f"--model={paths.target}",
        f"--surrogates={paths.surrogate}",
        f"--input_dir={paths.images}",
    ]
    return paths


@pytest.fixture
def prgf(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, from a temporary working folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return SimpleNamespace(status=status, out=captured.out, err=captured.err)

    return run
