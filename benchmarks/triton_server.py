"""Starts a real NVIDIA Triton server on the loopback interface, for a benchmark and for tests.

The server comes from the wheel that `make triton` installs into a Python environment of its own.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import urllib3

from prgf_tf.core.errors import InputError, RunError

VARIABLE = "PRGF_TRITON_PYTHON"  # the environment variable that names that environment's Python

_START_SECONDS = 240  # the longest wait for the server to start, or to load a model
_STOP_SECONDS = 30  # the longest wait for it to end by itself, before it is killed
_POLL_SECONDS = 0.1  # between two questions whether it is ready
_POLL_TIMEOUT_SECONDS = 5
_LOG_CHARACTERS = 1000  # the end of its log that an error shows

# This program prints an environment's folder of packages, its folder of libraries, and its version.
_DESCRIBE_ENVIRONMENT = (
    "import json, sysconfig as c; print(json.dumps("
    "[c.get_path('purelib'), c.get_config_var('LIBDIR'), c.get_python_version()]))"
)


class LocalTriton(NamedTuple):
    """Holds the ports of a Triton server on this machine."""

    http_port: int
    grpc_port: int

    def address(self, protocol: str, model: str) -> str:
        """Returns a model's address for "http" or "grpc", in the form that `--model` takes."""
        if protocol == "grpc":
            return f"grpc://127.0.0.1:{self.grpc_port}/{model}"
        return f"http://127.0.0.1:{self.http_port}/v2/models/{model}"

    def load(self, model: str) -> None:
        """Makes the server read a model's folder. Doing so again picks up a newer version."""
        url = f"http://127.0.0.1:{self.http_port}/v2/repository/models/{model}/load"
        reply = urllib3.request("POST", url, timeout=_START_SECONDS)
        if reply.status != 200:
            raise RunError(f"Triton cannot load {model}: {reply.data.decode()}")


def triton_python() -> Path:
    """Returns the Python of Triton's environment, or raises an error if none is named."""
    python = os.environ.get(VARIABLE)
    if not python:
        raise InputError(f"this needs Triton: run `make triton`, and set {VARIABLE} as it does")
    return Path(python).absolute()


@contextlib.contextmanager
def running_triton(repository: Path) -> Iterator[LocalTriton]:
    """Runs a server for the models in that folder while the block runs.

    The server starts without any of them, so call `load` for each.
    """
    python = triton_python()
    description = subprocess.check_output([python, "-c", _DESCRIBE_ENVIRONMENT])
    packages, libraries, python_version = json.loads(description)
    installation = Path(packages, "pytriton", "tritonserver")
    server = LocalTriton(*_free_ports(2))
    environment = os.environ | {
        # Triton runs a Python model in a "stub" process, which ignores PYTHONPATH.
        "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}",
        "LD_LIBRARY_PATH": f"{libraries}{os.pathsep}{packages}/nvidia_pytriton.libs",
    }
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        _copy_python_backend(installation, python_version, Path(folder))
        command = _server_command(installation, repository, Path(folder), server)
        with subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process:
            try:
                if not _becomes_ready(server, process):
                    log.seek(0)
                    raise RunError(f"Triton did not start: {log.read()[-_LOG_CHARACTERS:]}")
                yield server
            finally:
                process.terminate()  # This lets it end its stubs, and free their shared memory.
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_STOP_SECONDS)
                process.kill()


def _copy_python_backend(installation: Path, python_version: str, backends: Path) -> None:
    """Puts Triton's Python backend into `backends`, with the stub for that version of Python."""
    backend = shutil.copytree(installation / "backends" / "python", backends / "python")
    stub = installation / "python_backend_stubs" / python_version / "triton_python_backend_stub"
    shutil.copy(stub, backend)


def _server_command(
    installation: Path, repository: Path, backends: Path, server: LocalTriton
) -> list[str]:
    return [
        str(installation / "bin" / "tritonserver"),
        f"--model-repository={repository}",
        f"--backend-directory={backends}",
        "--model-control-mode=explicit",
        "--backend-config=python,shm-default-byte-size=1048576",
        f"--http-port={server.http_port}",
        f"--grpc-port={server.grpc_port}",
        # By default it listens on every interface, and with more services.
        *(f"--{service}-address=127.0.0.1" for service in ("http", "grpc", "metrics")),
        *(f"--allow-{service}=false" for service in ("metrics", "sagemaker", "vertex-ai")),
        "--exit-timeout-secs=5",
    ]


def _free_ports(count: int) -> list[int]:
    """Returns ports that are free now. They differ, since all are held until the last is chosen."""
    ports = []
    with contextlib.ExitStack() as open_sockets:
        for _ in range(count):
            listener = open_sockets.enter_context(socket.create_server(("127.0.0.1", 0)))
            ports.append(listener.getsockname()[1])
    return ports


def _becomes_ready(server: LocalTriton, process: "subprocess.Popen[bytes]") -> bool:
    """Waits until the server is ready. Returns False if it ends first, or takes too long."""
    url = f"http://127.0.0.1:{server.http_port}/v2/health/ready"
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(urllib3.exceptions.HTTPError):
            reply = urllib3.request("GET", url, retries=False, timeout=_POLL_TIMEOUT_SECONDS)
            if reply.status == 200:
                return True
        time.sleep(_POLL_SECONDS)
    return False
