"""The server's guards, and what it answers, without a browser."""

import asyncio
import http.client
import json
import re
import socket
from importlib import resources
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from tornado.httpclient import HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

import kexp_dask as kx
from tests.processes import is_listening
from tests.viewer.conftest import label_some


class Tab:
    def __init__(self, viewer, name="a"):
        self.url, self.name, self.session = urlsplit(viewer.url), name, viewer.session

    def send(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection(self.url.netloc, timeout=60)
        try:
            whole = path if path.startswith("/") else self.url.path + path
            connection.request(method, whole, body, headers)
            response = connection.getresponse()
            self.headers = response.headers
            return response.status, response.read()
        finally:
            connection.close()

    def get(self, path, **headers):
        return self.send("GET", path, **headers)

    def do(self, action, headers=(), seen=0, **given):
        body = json.dumps(given | {"tab": self.name, "seen": seen})
        return self.send("POST", f"api/do/{action}", body, **dict(headers))

    def first_state(self, path=None, **headers):
        async def listen():
            url = f"ws://{self.url.netloc}{path or self.url.path}api/state"
            line = await websocket_connect(HTTPRequest(url, headers=headers))
            state = json.loads(await line.read_message(), parse_constant=pytest.fail)
            line.close()
            return state

        return asyncio.run(listen())


@pytest.fixture
def viewer(path):
    with kx.view(path, browser=False) as viewer:
        viewer.session.wait()
        yield viewer


@pytest.fixture
def tab(viewer):
    return Tab(viewer)


def test_it_listens_on_loopback_until_it_is_closed(viewer, tab, path):
    port = tab.url.port
    own = [each for each in psutil.Process().net_connections() if each.status == "LISTEN"]
    assert [each.laddr.ip for each in own if each.laddr.port == port] == ["127.0.0.1"]
    assert f'<iframe src="{viewer.url}"' in viewer._repr_html_()
    with pytest.raises(ValueError, match=f"Cannot listen on port {port}"):
        kx.view(path, port=port, browser=False)
    viewer.close()
    assert not is_listening(port)
    assert callable(kx.view)


def test_token_host_and_origin(tab):
    token, label = tab.url.path, {"row": 40, "column": 50, "name": "water"}
    for path in "/", "/wrong/", f"{token[:-2]}/", "/wrong/main.js", "/wrong/api/pixel?at=1,1":
        assert tab.get(path)[0] == 403
    with pytest.raises(HTTPClientError, match="403"):
        tab.first_state("/wrong/")
    for headers in [
        {"Host": "example.test"},
        {"Host": f"localhost.example.test:{tab.url.port}"},
        {"Host": "example.test", "Origin": "http://example.test"},
        {"Origin": "http://example.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ]:
        assert tab.get("", **headers)[0] == tab.do("label", headers, **label)[0] == 403
        with pytest.raises(HTTPClientError, match="403"):
            tab.first_state(**headers)
    assert not Path("scene-map").exists()

    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert tab.do("label", tunnel, **label)[0] == 200
    assert tab.first_state(Origin=f"http://{tab.url.netloc}")["labels"] == [[40, 50, "water", None]]
    assert tab.get(token[:-1])[0] == 302


def test_requests_are_bounded_and_checked(tab):
    for query in [
        "picture?box=0,150,0,290&stride=1&bands=0,1,2",
        "picture?box=0,151,0,10&stride=1&bands=0,1,2",
        "picture?box=9,3,0,10&stride=1&bands=0,1,2",
        "picture?box=0,10,0,10&stride=0&bands=0,1,2",
        "picture?box=0,10,0,10&stride=3&bands=0,1,2",
        "picture?box=0,10,0,10&stride=1&bands=0,1,10",
        "classes?box=-1,10,0,10&stride=1",
        "pixel?at=150,0",
        "pixel?at=1e9,0",
        "close",
    ]:
        assert tab.get(f"api/{query}")[0] == 400, query
    assert len(tab.get("api/picture?box=0,150,0,290&stride=2&bands=0,1,2")[1]) == 75 * 145 * 4
    for body in "", "[]", "[" * 4000, '{"tab": "a", "seen": 0, "name": ["water"]}':
        assert tab.send("POST", "api/do/add_class", body)[0] == 400
    assert tab.do("label", row=True, column=50, name="water")[0] == 400
    assert tab.do("close")[0] == 400
    assert tab.get("api/do/undo")[0] == 405
    with socket.create_connection((tab.url.hostname, tab.url.port), 60) as line:
        head = f"POST {tab.url.path}api/do/undo HTTP/1.1\r\nHost: localhost\r\n"
        line.sendall(f"{head}Content-Length: 5000\r\n\r\n".encode())
        assert line.recv(100).startswith(b"HTTP/1.1 400")
    assert not Path("scene-map").exists()


def test_no_file_outside_the_folder_is_named_and_none_replaced(tab, generated, tmp_path):
    for path in "../server.py", "..%2Fserver.py", "%2e%2e/server.py", "..", "server.py":
        assert tab.get(path)[0] == 404
    label_some(tab.session, generated[1])
    (outside := tmp_path / "outside.tif").write_text("mine")
    Path("scene-map/link.tif").symlink_to(outside)
    Path("scene-map/map.tif").write_text("mine")
    for name in (
        "../outside.tif",
        str(outside),
        "..\\a.tif",
        "link.tif",
        "labels.csv",
        "s3://a/b.tif",
    ):
        assert tab.do("export", name=name, overwrite=True)[0] == 400, name
    assert tab.do("export", name="map.tif", overwrite=False) == (409, b"map.tif exists already.")
    assert outside.read_text() == Path("scene-map/map.tif").read_text() == "mine"

    assert tab.do("export", name="map.tif", overwrite=True)[0] == 200
    tab.session.exporting.wait()
    assert tab.first_state()["export"]["files"] == ["scene-map/map.tif", "scene-map/map-model.json"]
    assert kx.open_data("scene-map/map.tif").shape == (1, 150, 290)


def test_the_input_is_never_replaced(path, generated):
    before = Path(path).read_bytes()
    with kx.session.Session(path, ".") as session:
        label_some(session, generated[1])
        with pytest.raises(ValueError, match="would replace or change the input"):
            session.export(path, overwrite=True).wait()
    assert Path(path).read_bytes() == before


def test_two_tabs(viewer):
    first, second = Tab(viewer, "a"), Tab(viewer, "b")
    assert first.do("label", row=40, column=50, name="water")[0] == 200
    assert second.do("label", row=60, column=50, name="rock")[0] == 200
    assert second.do("label", row=40, column=50, name="rock")[0] == 409
    status, answer = first.do("undo")
    assert (status, json.loads(answer)["state"]["labels"]) == (200, [[60, 50, "rock", None]])


def test_names_stay_text_and_the_page_needs_no_network(tab):
    assert tab.do("remove_class", name="<script>") == (400, b"There is no class called <script>.")
    assert tab.headers["Content-Type"].startswith("text/plain")
    assert tab.headers["X-Content-Type-Options"] == "nosniff"
    for file in (resources.files("kexp_dask.viewer") / "static").iterdir():
        status, content = tab.get(file.name)
        assert status == 200
        assert tab.headers["Content-Security-Policy"].startswith("default-src 'self';")
        text = content.decode().replace("http://www.w3.org/2000/svg", "")
        assert not re.search(r"https?://|(inner|outer|Adjacent)HTML|document\.write", text), file
