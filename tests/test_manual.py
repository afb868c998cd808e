"""The guide works as it is written, and the manual's links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import rasterio

from kexp_dask.datasets.landscape import COVERS
from tests.cli.conftest import kexp  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*) ?(.*?)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def follow(page, command):
    """Run each block of the page, save each table under its title, and return what is printed."""
    printed = []
    for language, title, text in BLOCK.findall(page):
        if language == "csv":
            Path(shlex.split(title)[0].removeprefix("title=")).write_text(text, "utf-8")
        elif language == "python":
            exec(text, {})
        for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
            match shlex.split(line, comments=True):
                case ["python", "-c", code]:
                    exec(code, {})
                case ["kexp", *arguments]:
                    printed.append(command(*arguments).out)
                case _:
                    pytest.fail(f"cannot run {line}")
    return "".join(printed)


def test_the_guide(kexp):  # noqa: F811
    printed = follow((ROOT / "docs/guide.md").read_text("utf-8"), kexp)

    assert 94 < float(re.findall(r"Overall accuracy +([\d.]+)%", printed)[0]) < 99
    assert pd.read_csv("changes.csv", index_col=0).shape == (6, 6)
    assert_one_legend(set(COVERS))


def assert_one_legend(names):
    with rasterio.open("landcover.tif") as file, rasterio.open("later.tif") as later:
        assert set(file.tags(1).values()) == names
        assert (later.tags(1), later.colormap(1)) == (file.tags(1), file.colormap(1))


def test_the_guide_to_clusters(kexp):  # noqa: F811
    printed = follow((ROOT / "docs/unlabelled.md").read_text("utf-8"), kexp)

    accuracies = re.findall(r"Held-out accuracy +([\d.]+)%", printed)
    assert len(accuracies) == 2
    assert all(92 < float(each) < 97 for each in accuracies)
    # The text speaks of these clusters by number.
    clusters = pd.read_csv("clusters.csv", index_col="cluster")
    assert list(clusters.index[clusters.name.isna()]) == [1, 7]
    assert list(clusters.index[clusters.agreement < 0.9]) == [8, 9]
    assert_one_legend({*COVERS, "shore", "field edge"})


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
