"""`kexp view` on a Sentinel-2 tile, in a headless browser that shares the cores with it."""

import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from benchmarks.browser import NO_BROWSER, chromium, chromium_path
from benchmarks.harness import Run, print_table
from benchmarks.scene import write_geotiff
from kexp_dask.datasets import make_scene

_N_CLASSES, _N_SUGGESTED, _N_CLICKED = 8, 40, 8
_THINKING_MS = 1000
_DRAWN = "#stage[data-picture=true]"
# From the next key or click until the window is full of a newer map, and any next place is shown.
_WATCH = """() => {
  const stage = document.getElementById("stage"), before = stage.dataset.map;
  globalThis.redrawn = new Promise((resolve) => {
    const started = ({ timeStamp }) => {
      const look = () => {
        const { picture, map } = stage.dataset;
        const isChoosing = document.querySelector(".pair:empty");
        if (picture === "true" && map && map !== before && !isChoosing) {
          resolve((performance.now() - timeStamp) / 1000);
        } else requestAnimationFrame(look);
      };
      look();
    };
    for (const name of ["keydown", "pointerup"]) addEventListener(name, started, { once: true });
  });
}"""


def report(run: Run) -> None:
    if not chromium_path():
        print(f"Skipped: it {NO_BROWSER}.")
        return
    side = int(10980 * run.size**0.5)
    scene, truth = make_scene((side, side), 10, _N_CLASSES, random_state=0)
    write_geotiff(scene, run.folder / "scene.tif")
    report_on(run.folder / "scene.tif", truth, run.rounds)


def report_on(path: Path, truth: Any, rounds: int) -> None:
    found: dict[str, list[float]] = defaultdict(list)
    with chromium() as browser:
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as folder, browser.new_page() as page:
                _session(path, folder, page, truth, found)
    rows = [(name, statistics.median(each), max(each), len(each)) for name, each in found.items()]
    title = "kexp view, {} × {} × 10 uint16 GeoTIFF, in seconds".format(*truth.shape)
    print_table(title, ("", "median", "worst", "of"), rows)


def _session(path: Path, folder: str, page: Any, truth: Any, found: dict[str, list[float]]) -> None:
    page.set_default_timeout(120_000)
    command = [sys.executable, "-m", "kexp_dask", "view", path, "-o", folder]
    start = time.perf_counter()

    def note(name: str, selector: str) -> None:
        page.wait_for_selector(selector)
        found[name].append(time.perf_counter() - start)

    with subprocess.Popen([*command, "--no-browser"], stdout=subprocess.PIPE) as server:
        try:
            page.goto(server.stdout.readline().split()[-1].decode())
            note("from the command to a window full of the scene", _DRAWN)
            note("to the whole scene with its clusters", f"{_DRAWN}[data-layer=clusters]")
            note("to the first suggestion being on offer", "#suggest:enabled")
            _label_suggestions(page, truth, found["redraw after a key, at the next place"])
            _click(page, found["redraw after a click, whole scene"])

            start = time.perf_counter()
            for _ in range(2):
                page.keyboard.press("+")
            page.wait_for_selector("#stage[data-map='']")
            note(
                "zooming in to 1 pixel in 4, the most that is read", f"{_DRAWN}[data-layer=classes]"
            )
            _click(page, found["redraw after a click, there"])

            page.keyboard.press("e")
            start = time.perf_counter()
            page.click("#start")
            note("export", ".written")
            status = Path(f"/proc/{server.pid}/status").read_text()
            peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
            found["the server's peak memory, in GB"].append(peak)
        finally:
            server.send_signal(signal.SIGINT)


def _label_suggestions(page: Any, truth: Any, seconds: list[float]) -> None:
    for number in range(_N_CLASSES):
        page.fill("#new-class", f"cover {number}")
        page.press("#new-class", "Enter")
        page.wait_for_selector(f".classes li:nth-child({number + 1})")
    page.click("#suggest")
    for number in range(1, _N_SUGGESTED + 1):
        heading = page.locator(".heading", has_text=f"place {number}Row").locator("small")
        words = heading.inner_text().replace(",", "").split()
        cover = int(truth[int(words[1]), int(words[3])])
        page.wait_for_timeout(_THINKING_MS)
        has_map = page.get_attribute("#stage", "data-map")
        page.evaluate(_WATCH)
        page.keyboard.press(str(cover + 1))
        seconds += [page.evaluate("globalThis.redrawn")] if has_map else []
    page.keyboard.press("Escape")
    page.keyboard.press("1")  # Each click now labels.


def _click(page: Any, seconds: list[float]) -> None:
    for number in range(_N_CLICKED):
        page.wait_for_timeout(_THINKING_MS)
        page.wait_for_selector(f"{_DRAWN}[data-layer=classes]")
        page.evaluate(_WATCH)
        page.mouse.click(330 + 47 * number, 290 + 31 * number)
        seconds.append(page.evaluate("globalThis.redrawn"))
        page.keyboard.press("z")
