"""A file server on loopback that gives no listings, as a bucket behind a CDN does."""

import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import pytest


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *arguments):
        pass

    def do_GET(self):
        name = urlsplit(self.path).path.lstrip("/")  # A proxy is given the whole URL.
        self.server.requests.append(name)
        if status := self.server.refuse(name, self.headers):
            return self.send_error(status)
        if self.server.busy.get(name):
            self.server.busy[name] -= 1
            return self.send_error(503)
        if not (file := self.server.folder / name).is_file():
            return self.send_error(404)
        data = file.read_bytes()
        if span := re.match(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            end = int(span[2]) + 1 if span[2] else None
            data = data[int(span[1]) : end] if span[1] else data[-int(span[2]) :]
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return self.wfile.write(data) if self.command == "GET" else None

    do_HEAD = do_GET


@pytest.fixture
def server(tmp_path):
    """Serves `tmp_path` at `server.url`. `server.busy[name] = n` fails the next n requests.

    `server.refuse(name, headers)` may give a status, and `server.requests` lists what was asked.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.busy = tmp_path, Counter()
        server.requests, server.refuse = [], lambda name, headers: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
