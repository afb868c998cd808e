"""Opening the page, from a script, a notebook or the command."""

import atexit
import os
import sys
import threading
import webbrowser
from contextlib import suppress
from typing import Any, Self

from kexp_dask._optional import require
from kexp_dask.session import Session


class Viewer:
    """A page that is being served. Whoever has its `url` can use it.

    Attributes
    ----------
    url : str
    session : Session
        What is done to it from Python shows on the page, and the other way round.
    """

    def __init__(self, session: Session, port: int = 0) -> None:
        require("tornado", "view", "The page")
        from kexp_dask.viewer.server import Server

        self.session, self._server = session, Server(session, port)
        self.url, self._is_closed = self._server.url, threading.Event()
        atexit.register(self._close_at_exit)

    def open_browser(self) -> None:
        # Without a display, Python would start a text browser in this terminal.
        has_display = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
        if has_display or sys.platform in ("darwin", "win32"):
            threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()

    def wait(self) -> None:
        """Serve until Ctrl-C, and then close."""
        with self, suppress(KeyboardInterrupt):
            while not self._is_closed.wait(0.5):  # On Windows, an endless wait ignores Ctrl-C.
                pass

    def close(self) -> None:
        if not self._is_closed.is_set():
            self._is_closed.set()
            atexit.unregister(self._close_at_exit)
            self._server.close()
            self.session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return "<Viewer, closed>" if self._is_closed.is_set() else f"<Viewer at {self.url}>"

    def _repr_html_(self) -> str | None:
        if self._is_closed.is_set():
            return None
        return (
            f'<iframe src="{self.url}" title="kexp view" allow="clipboard-write" '
            'style="width: 100%; height: 720px; border: 0"></iframe>'
            f'<a href="{self.url}" target="_blank" rel="noreferrer">Open in a tab of its own</a>'
        )

    def _close_at_exit(self) -> None:
        if not (_is_notebook() or hasattr(sys, "ps1")):
            print("The page ends with this script. To keep it, call .wait().", file=sys.stderr)
        self.close()


def view(
    X: Any,
    folder: str | os.PathLike | None = None,
    *,
    port: int = 0,
    browser: bool | None = None,
    **options: Any,
) -> Viewer:
    """Serve a page on which to see a scene, and to name its map by clicking.

    It returns at once, and a notebook shows the page. In a script, call `.wait()` on the result.

    Parameters
    ----------
    X : array, DataArray, Dataset or path
        One scene. To choose its bands, masks or dates, give what `open_data` returns.
    folder : path, optional
        For the labels and the exports. By default it is named after the scene.
    port : int, optional
        On 127.0.0.1. By default any that is free.
    browser : bool, optional
        Whether to open the page in a browser. By default it is, except in a notebook.
    **options
        Those of `session.Session`: `model`, `n_clusters`, `random_state`, `nodata`, `missing` and
        `feature_dim`.
    """
    viewer = serve(Session(X, folder, **options), port)
    if not _is_notebook():
        print(f"The page is at {viewer.url}", file=sys.stderr, flush=True)
    if browser or (browser is None and not _is_notebook()):
        viewer.open_browser()
    return viewer


def serve(session: Session, port: int) -> Viewer:
    """The session is closed if that fails."""
    try:
        return Viewer(session, port)
    except BaseException:
        session.close()
        raise


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
