"""The page in a real browser, served by the real command."""

import itertools
import re
import shlex
import signal
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import rasterio

import kexp_dask as kx
from benchmarks.browser import NO_BROWSER, chromium, chromium_path
from kexp_dask.datasets.landscape import COVERS
from tests.io.scenes import on_grid, read_tiff
from tests.processes import Process, wait_until
from tests.viewer.conftest import label_some

pytestmark = pytest.mark.skipif(not chromium_path(), reason=f"the page's tests: {NO_BROWSER}")
expect = pytest.importorskip("playwright.sync_api").expect
_PATIENCE_MS = 180_000  # A first run compiles.
_COLOR_AT = "(canvas, [x, y]) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data]"


@pytest.fixture
def open_page():
    """No page may raise an error."""
    errors = []

    def open_page(url):
        page = browser.new_page()
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.goto(url)
        return page

    expect.set_options(timeout=_PATIENCE_MS)
    with chromium() as browser:
        browser.set_default_timeout(_PATIENCE_MS)
        yield open_page
    assert not errors


@contextmanager
def serving(*arguments):
    command = [sys.executable, "-m", "kexp_dask", "view", *arguments, "--no-browser"]
    with Process(command, "server.log") as server:
        server.url = wait_until(lambda: re.search(r"http://\S+/\n", server.output()), server)[0]
        yield server


def type_class(page, name):
    page.fill("#new-class", name)
    page.press("#new-class", "Enter")
    expect(page.locator(".classes .name").get_by_text(name, exact=True)).to_be_visible()


def label_suggestions(page, truth, numbers):
    for number in numbers:
        heading = page.locator(".heading", has_text=f"place {number}Row").locator("small")
        row, column = map(int, re.findall(r"\d+", heading.inner_text().replace(",", "")))
        name, known = COVERS[truth[row, column]], page.locator(".classes .name").all_inner_texts()
        if name in known:
            page.keyboard.press(str(known.index(name) + 1))
        else:
            type_class(page, name)


def test_from_a_download_to_a_map(open_page, kexp):
    product, _ = kx.datasets.make_delivery("download", random_state=0)
    truth, words = read_tiff("download/truth.tif")[0], (product, "-o", "out", "--clouds", "mask")
    with serving(*words) as server:
        page = open_page(server.url)
        page.click("#suggest")
        label_suggestions(page, truth, range(1, 13))
        expect(page.locator(".accuracy")).to_contain_text("from 12 single labels")
        page.reload()
        label_suggestions(page, truth, [13])
        page.locator(".heading", has_text="place 14Row").wait_for()
        page.keyboard.press("s")
        expect(page.locator(".done")).to_have_text("Skipped")
        server.kill()
        expect(page.get_by_role("alert")).to_contain_text("Your labels are safe in out/labels.csv")
        page.close()

    with serving(*words) as server:
        page = open_page(server.url)
        expect(page.locator(".accuracy")).to_contain_text("from 13 single labels")
        page.keyboard.press("s")
        label_suggestions(page, truth, range(1, 11))
        expect(page.locator(".accuracy")).to_contain_text("from 23 single labels")
        page.keyboard.press("e")
        page.click("#start")
        expect(page.locator(".written")).to_contain_text("out/map.tif and out/map-model.json")
        page.click("#start")
        expect(page.locator(".status")).to_contain_text("exist already")
        page.fill("#map-name", "again.tif")
        command = page.locator("#command", has_text="again.tif").inner_text()
        server.send_signal(signal.SIGINT)
        assert server.wait(60) == 0
        assert "out/labels.csv has 13 labels already" in server.output()
        assert "out/labels.csv has 23 labels." in server.output()

    assert "--clouds mask --reference out/labels.csv" in command
    kexp(*shlex.split(command)[1:])
    with rasterio.open("out/map.tif") as ours, rasterio.open("out/again.tif") as theirs:
        np.testing.assert_array_equal(ours.read(), theirs.read())
        assert (ours.tags(1), ours.colormap(1)) == (theirs.tags(1), theirs.colormap(1))
    labels, names = (
        read_tiff("out/map.tif")[0],
        np.array(kx.load("out/map-model.json").class_names_),
    )
    assert (names[labels] == np.array(COVERS)[truth])[labels >= 0].mean() > 0.9


def test_clusters_clicks_and_two_tabs(open_page, path):
    markup = '<img src=x onerror="window.hit=1">'
    with kx.view(path, browser=False) as viewer:
        first, second = open_page(viewer.url), open_page(viewer.url)
        first.locator(".clusters .row").nth(1).click()
        type_class(first, markup)
        expect(first.locator(".heading h2")).to_have_text("Cluster 2")
        expect(second.locator(".clusters .name").nth(1)).to_have_text(markup)

        second.mouse.click(500, 400)
        type_class(second, "rock")
        expect(second.locator(".verdict")).to_contain_text("Labelled rock")
        expect(second.locator("#stage")).to_have_attribute("data-layer", "classes")
        second.keyboard.press("1")
        expect(second.locator(".verdict")).to_contain_text(markup)
        second.keyboard.press("Delete")
        second.keyboard.press("Escape")
        second.keyboard.press("2")
        second.mouse.click(700, 300)
        expect(first.locator(".classes .count")).to_have_text(["6 labels", "1 label"])

        first.get_by_label("Change rock").click()
        first.get_by_label("Name", exact=True).fill("scree")
        first.keyboard.press("Enter")
        expect(second.locator(".classes .name")).to_have_text([markup, "scree"])
        assert list(pd.read_csv("scene-map/labels.csv").cover) == [markup] * 6 + ["scree"]
        expect(first.locator("dialog")).to_be_hidden()
        first.keyboard.press("z")
        expect(second.locator(".classes .name")).to_have_text([markup, "rock"])
        assert first.locator("img").count() == second.locator("img").count() == 0


def test_what_is_drawn_lies_where_it_is_clicked(open_page, generated, tmp_path):
    """With its first row in the south, which is drawn at the bottom."""
    values, truth = generated
    scene = on_grid(values).assign_attrs(nodata=0)[:, ::-1]
    with kx.view(scene, tmp_path, browser=False) as viewer:
        session = viewer.session
        label_some(session, truth[::-1])
        page = open_page(viewer.url)
        page.get_by_label("The map's opacity").fill("1")
        page.wait_for_selector("#stage[data-picture=true][data-layer=classes]")
        rows, top = [], page.locator("#stage").bounding_box()["y"]
        for x, y in (60, 130), (200, 250), (800, 330), (450, 420), (930, 560):
            page.mouse.click(x, y + top)
            heading = page.locator(".heading h2").filter(has_not_text=f"Row {(rows or [-1])[-1]},")
            row, column = map(int, re.findall(r"\d+", heading.inner_text()))
            rows.append(row)
            pixel, drawn = (
                session.pixel(row, column),
                page.eval_on_selector("#overlay", _COLOR_AT, [x, y]),
            )
            colors = [session.book.sheet.classes[name].color for name in pixel.memberships]
            assert bytes(drawn).hex() == (f"{colors[0][1:]}ff" if colors else "00000000")
            own = session.picture.within(session.scene.whole, 1, session.picture.usual)[row, column]
            if pixel.has_data:
                # The picture's corners are rounded to whole pixels of the screen.
                near = itertools.product((x - 1, x, x + 1), (y - 1, y, y + 1))
                assert own.tolist() in (
                    page.eval_on_selector("#picture", _COLOR_AT, at) for at in near
                )
        assert rows == sorted(rows, reverse=True)
        assert not session.pixel(rows[0], 12).has_data


def test_the_next_places_come_ahead_and_skipping_keeps_a_label(open_page, path, generated):
    with kx.view(path, browser=False) as viewer:
        label_some(viewer.session, generated[1])
        page = open_page(viewer.url)
        page.click("#suggest")
        for number, key in (1, "1"), (2, "["), (1, "s"), *((n, "s") for n in range(2, 9)):
            page.locator(".heading", has_text=f"place {number}Row").wait_for()
            page.keyboard.press(key)
        with page.expect_response("**/api/suggestions*"):
            page.keyboard.press("s")
        expect(page.locator(".heading")).to_contain_text("place 10Row")
        page.keyboard.press("s")
        expect(page.locator(".heading")).to_contain_text("place 11Row")
        wait_until(lambda: len(viewer.session.labels) == 16 + 10)
        assert viewer.session.labels.cover.notna().sum() == 16 + 1


def test_what_changes_unwatched_is_told(open_page, path, generated, monkeypatch):
    def fail(*_):
        assert is_closed.wait(60)
        raise OSError("No space left on device")

    is_closed = threading.Event()
    with kx.view(path, browser=False) as viewer:
        label_some(session := viewer.session, generated[1])
        page = open_page(viewer.url)
        page.wait_for_selector("#stage[data-layer=classes]")
        page.mouse.move(500, 400)
        session.change_class(page.inner_text(".pointed"), "another")
        expect(page.locator(".pointed")).to_have_text("another")

        monkeypatch.setattr(session.exporter, "run", fail)
        page.keyboard.press("e")
        page.click("#start")
        expect(page.locator("#export")).to_contain_text("Exporting")
        page.keyboard.press("Escape")
        expect(page.locator("dialog")).to_be_hidden()
        is_closed.set()
        expect(page.get_by_role("alert")).to_contain_text("The export failed. No space left")
