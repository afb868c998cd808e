"""Keeping every tab up to date with the session, and the session's map with its labels."""

import asyncio
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from kexp_dask.session import Session
from kexp_dask.viewer.state import facts_of, state_of

_PAUSE_SECONDS, _FILE_SECONDS = 0.03, 2


class Tab(Protocol):
    def send(self, state: dict[str, Any]) -> None: ...

    def close(self) -> None: ...


class Publisher:
    """All but its watcher runs on the server's loop, so states go out in order."""

    def __init__(self, session: Session, pool: Executor) -> None:
        self._session, self._pool, self._loop = session, pool, asyncio.get_running_loop()
        self._tabs, self._facts = set[Tab](), facts_of(session)
        self._has_changed, self._is_behind = asyncio.Event(), asyncio.Event()
        self._state: dict[str, Any] = {}
        self._revision = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        self._session.watchers.append(self._watch)
        loops = self._keep_publishing(), self._keep_learning(), self._keep_reading()
        tasks = list(map(self._loop.create_task, loops))
        try:
            yield
        finally:
            self._session.watchers.remove(self._watch)
            for task in tasks:
                task.cancel()
            for tab in list(self._tabs):
                tab.close()

    def subscribe(self, tab: Tab) -> None:
        tab.send(self.publish() | {"scene": self._facts})
        self._tabs.add(tab)

    def unsubscribe(self, tab: Tab) -> None:
        self._tabs.discard(tab)

    def publish(self) -> dict[str, Any]:
        """Send the state if it is a new one, and return it."""
        if self._session.is_behind:
            self._is_behind.set()
        if (state := state_of(self._session)) != self._state:
            self._state, self._revision = state, self._revision + 1
            for tab in self._tabs:
                tab.send(state | {"revision": self._revision})
        return state | {"revision": self._revision}

    def _watch(self) -> None:
        with suppress(RuntimeError):  # The loop has just been closed.
            self._loop.call_soon_threadsafe(self._has_changed.set)

    async def _keep_publishing(self) -> None:
        while True:
            self._has_changed.clear()
            self.publish()
            await asyncio.sleep(_PAUSE_SECONDS)
            await self._has_changed.wait()

    async def _keep_learning(self) -> None:
        while await self._is_behind.wait():
            self._is_behind.clear()
            await self._loop.run_in_executor(self._pool, self._session.outcome)

    async def _keep_reading(self) -> None:
        """Another program may write to the labels' file."""
        while True:
            await asyncio.sleep(_FILE_SECONDS)
            await self._loop.run_in_executor(self._pool, self._session.refresh)
