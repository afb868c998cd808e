"""The server's socket, its thread and its routes."""

import asyncio
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application

from kexp_dask._messages import ArgumentError, arg
from kexp_dask.session import Session
from kexp_dask.viewer import handlers
from kexp_dask.viewer.publishing import Publisher

_LOOPBACK = "127.0.0.1"
_MOST_BODY_BYTES, _MOST_HEADER_BYTES = 4096, 2**16  # Other local servers' cookies come along.
_ROUTES = {
    "api/state": handlers.State,
    r"api/do/(\w+)": handlers.Action,
    r"api/(\w+)": handlers.Question,
    r"([\w.]*)": handlers.Static,
}


class Server:
    def __init__(self, session: Session, port: int) -> None:
        if port not in range(2**16):
            raise ArgumentError(f"{arg('port')} must be from 0 to 65535, got {port!r}")
        try:
            self._sockets = bind_sockets(port, _LOOPBACK)
        except OSError as error:
            raise ArgumentError(
                f"Cannot listen on port {port}: {error.strerror}. Choose another {arg('port')}."
            ) from None
        self._session, self._token = session, secrets.token_urlsafe(24)
        self.url = f"http://{_LOOPBACK}:{self._sockets[0].getsockname()[1]}/{self._token}/"
        # A loop of its own, since a notebook's stands still while a cell runs.
        self._loop, self._is_closing = asyncio.SelectorEventLoop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, name="kexp-view", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._is_closing.set)
        self._thread.join()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        # A label must not wait for slow reads.
        reading, acting = ThreadPoolExecutor(4, "kexp-read"), ThreadPoolExecutor(4, "kexp-act")
        publisher = Publisher(self._session, acting)
        application = Application(
            [(f"/[^/]+/{path}", handler) for path, handler in _ROUTES.items()],
            default_handler_class=handlers.Unknown,
            log_function=lambda handler: None,  # The paths hold the token.
            websocket_max_message_size=_MOST_BODY_BYTES,
            served=handlers.Served(self._token, self._session, publisher, reading, acting),
        )
        server = HTTPServer(
            application, max_body_size=_MOST_BODY_BYTES, max_header_size=_MOST_HEADER_BYTES
        )
        server.add_sockets(self._sockets)
        with publisher.running():
            await self._is_closing.wait()
        server.stop()
        await server.close_all_connections()
        for pool in reading, acting:
            pool.shutdown(wait=False, cancel_futures=True)
