"""A real Triton on loopback, from the wheel that `make triton` installs."""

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

VARIABLE = "PRGF_TRITON_PYTHON"
_START_SECONDS = 240
_PLACES = (
    "import json, sysconfig as c; print(json.dumps("
    "[c.get_path('purelib'), c.get_config_var('LIBDIR'), c.get_python_version()]))"
)


class Triton(NamedTuple):
    http_port: int
    grpc_port: int

    def address(self, protocol: str, model: str) -> str:
        if protocol == "grpc":
            return f"grpc://127.0.0.1:{self.grpc_port}/{model}"
        return f"http://127.0.0.1:{self.http_port}/v2/models/{model}"

    def load(self, model: str) -> None:
        """Reads the model's folder again, and so replaces a version by a newer one."""
        url = f"http://127.0.0.1:{self.http_port}/v2/repository/models/{model}/load"
        if (reply := urllib3.request("POST", url, timeout=_START_SECONDS)).status != 200:
            raise RunError(f"Triton cannot load {model}: {reply.data.decode()}")


def triton_python() -> Path:
    if not (python := os.environ.get(VARIABLE)):
        raise InputError(f"this needs Triton: run `make triton`, and set {VARIABLE} as it does")
    return Path(python).absolute()


@contextlib.contextmanager
def running_triton(repository: Path) -> Iterator[Triton]:
    """It begins without models: `load` them."""
    python = triton_python()
    packages, library, version = json.loads(subprocess.check_output([python, "-c", _PLACES]))
    home, server = Path(packages, "pytriton", "tritonserver"), Triton(*_free_ports(2))
    environment = os.environ | {
        "PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}",  # the stub ignores PYTHONPATH
        "LD_LIBRARY_PATH": f"{library}{os.pathsep}{packages}/nvidia_pytriton.libs",
    }
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        backend = shutil.copytree(home / "backends" / "python", Path(folder, "python"))
        shutil.copy(home / "python_backend_stubs" / version / "triton_python_backend_stub", backend)
        command = [
            str(home / "bin" / "tritonserver"),
            f"--model-repository={repository}",
            f"--backend-directory={folder}",
            "--model-control-mode=explicit",
            "--backend-config=python,shm-default-byte-size=1048576",
            f"--http-port={server.http_port}",
            f"--grpc-port={server.grpc_port}",
            # By default it listens on every interface, and with more services.
            *(f"--{service}-address=127.0.0.1" for service in ("http", "grpc", "metrics")),
            *(f"--allow-{service}=false" for service in ("metrics", "sagemaker", "vertex-ai")),
            "--exit-timeout-secs=5",
        ]
        with subprocess.Popen(command, env=environment, stdout=log, stderr=log) as process:
            try:
                if not _becomes_ready(server, process):
                    log.seek(0)
                    raise RunError(f"Triton did not start: {log.read()[-1000:]}")
                yield server
            finally:
                process.terminate()  # so that it ends its stubs, and frees their shared memory
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(30)
                process.kill()


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        servers = (
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        )
        return [server.getsockname()[1] for server in servers]


def _becomes_ready(server: Triton, process: "subprocess.Popen[bytes]") -> bool:
    url = f"http://127.0.0.1:{server.http_port}/v2/health/ready"
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(urllib3.exceptions.HTTPError):
            if urllib3.request("GET", url, retries=False, timeout=5).status == 200:
                return True
        time.sleep(0.1)
    return False
