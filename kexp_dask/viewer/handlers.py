"""From HTTP to the questions and actions, and back."""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

from tornado.web import RequestHandler
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from kexp_dask.session import Session
from kexp_dask.session.book import ConflictError
from kexp_dask.viewer import guards
from kexp_dask.viewer.actions import act
from kexp_dask.viewer.publishing import Publisher
from kexp_dask.viewer.questions import answer

_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_STATUS = {ConflictError: 409, FileExistsError: 409, ValueError: 400, Exception: 500}


class Served(NamedTuple):
    token: str
    session: Session
    publisher: Publisher
    reading: Executor
    acting: Executor


class _Guarded(RequestHandler):
    @property
    def served(self) -> Served:
        return self.settings["served"]

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        for name, value in guards.HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        if reason := guards.refusal(self.request.path, self.request.headers, self.served.token):
            self.refuse(403, reason)
        else:
            self.served.session.right_of_way.claim()

    def compute_etag(self) -> None:
        return None

    def refuse(self, status: int, reason: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(reason.encode(errors="replace"))

    async def result_of(self, pool: Executor, call: Callable[..., Any], *arguments: Any) -> Any:
        """It is given the session first. A failure is answered here, and gives None."""
        session = self.served.session
        try:
            return await asyncio.wrap_future(pool.submit(call, session, *arguments))
        except Exception as error:
            status = next(code for kind, code in _STATUS.items() if isinstance(error, kind))
            self.refuse(status, session.explained(error))
            return None


class Unknown(_Guarded):
    def get(self) -> None:
        if self.request.path == f"/{self.served.token}":
            self.redirect(f"{self.request.path}/")
        else:
            self.refuse(404, "There is no such page.")


class Static(_Guarded):
    def get(self, name: str) -> None:
        if (content := _static_files().get(name := name or "index.html")) is None:
            self.refuse(404, "There is no such file.")
        else:
            self.set_header("Content-Type", _TYPES[name.rpartition(".")[2]])
            self.finish(content)


class Question(_Guarded):
    async def get(self, name: str) -> None:
        query = {key: self.get_query_argument(key) for key in self.request.query_arguments}
        found = await self.result_of(self.served.reading, answer, name, query)
        if isinstance(found, bytes):
            self.set_header("Content-Type", "application/octet-stream")
        if found is not None:
            self.finish(found)


class Action(_Guarded):
    async def post(self, name: str) -> None:
        found = await self.result_of(self.served.acting, act, name, self.request.body)
        if found is not None:
            self.finish(found | {"state": self.served.publisher.publish()})


class State(_Guarded, WebSocketHandler):
    """Each tab's line, down which the state is sent whenever it changes."""

    def open(self, *_: str, **__: str) -> None:
        self.set_nodelay(True)
        self.served.publisher.subscribe(self)

    def send(self, state: dict[str, Any]) -> None:
        with suppress(WebSocketClosedError):
            # A tab that has just gone is no error.
            self.write_message(json.dumps(state)).add_done_callback(
                lambda sent: sent.cancelled() or sent.exception()
            )

    def on_message(self, message: str | bytes) -> None:
        self.close()

    def on_close(self) -> None:
        self.served.publisher.unsubscribe(self)


@cache
def _static_files() -> dict[str, bytes]:
    """No path is ever made of a request."""
    files = (resources.files(__package__) / "static").iterdir()
    return {f.name: f.read_bytes() for f in files if f.name.rpartition(".")[2] in _TYPES}
