"""A headless Chromium at a laptop's size, for the benchmark and the tests of the page."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

NO_BROWSER = "needs Chromium or Chrome on the PATH, or its path in KEXP_BROWSER"
_NAMES = "chromium", "chromium-browser", "google-chrome"
# It is to reach nothing but the page.
_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def chromium_path() -> str | None:
    return os.environ.get("KEXP_BROWSER") or next(filter(None, map(shutil.which, _NAMES)), None)


@contextmanager
def chromium() -> Iterator[Any]:
    """Playwright's context, in which to open pages."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=_FLAGS)
        try:
            yield browser.new_context(viewport={"width": 1366, "height": 768})
        finally:
            browser.close()
