"""A loopback server for one archive."""

import contextlib
import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@contextlib.contextmanager
def serving_archive(body=b""):
    """Serves `body`, or only its first half while `cut` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.paths.append(self.path)
            self.send_response_only(200)
            self.send_header("Content-Length", len(server.body))
            self.end_headers()
            self.wfile.write(server.body[: len(server.body) // 2] if server.cut else server.body)

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.cut, server.paths, server.url = False, [], f"http://127.0.0.1:{server.server_port}/m/5"
    server.body = body
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


def tarred(folder=None, member=None):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz", compresslevel=0) as tar:
        tar.add(folder, ".") if folder else tar.addfile(member)
    return buffer.getvalue()
