"""Labels are never lost, and never land on the wrong scene."""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from affine import Affine

import kexp_dask as kx
from kexp_dask.cli.options import RowOptions
from kexp_dask.datasets.landscape import COVERS
from kexp_dask.session import Session
from kexp_dask.session.book import Author, ConflictError
from kexp_dask.session.sheet import Sheet
from tests.io.scenes import TRANSFORM, write_tiff

LABELS = Path("scene-map/labels.csv")


def saved():
    table = pd.read_csv(LABELS, keep_default_na=False)
    return list(zip(table.row, table.column, table.cover, strict=True))


def test_each_change_is_saved_and_can_be_undone(session):
    steps = [
        (lambda: session.label(40, 50, "water"), [(40, 50, "water")]),
        (lambda: session.label(41, 50, " WATER "), [(40, 50, "water"), (41, 50, "water")]),
        (lambda: session.label(40, 50, "rock"), [(40, 50, "rock"), (41, 50, "water")]),
        (lambda: session.change_class("water", "lake"), [(40, 50, "rock"), (41, 50, "lake")]),
        (lambda: session.unlabel(40, 50), [(41, 50, "lake")]),
        (lambda: session.skip(40, 50), [(41, 50, "lake"), (40, 50, "")]),
        (lambda: session.remove_class("lake"), [(40, 50, "")]),
    ]
    sheets = []
    for step, expected in steps:
        sheets.append(session.book.sheet)
        step()
        assert saved() == expected
    with Session("scene.tif") as again:
        assert again.book.sheet == session.book.sheet
    for sheet in reversed(sheets):
        session.undo()
        assert session.book.sheet == sheet
        assert len(saved()) == len(sheet.labels)
    with pytest.raises(ValueError, match="nothing to undo"):
        session.undo()


def test_refusals_change_nothing(session):
    session.label(40, 50, "water")
    session.add_class("rock")
    before = session.book.sheet
    for change, complaint in [
        (lambda: session.label(0, 0, "new"), "no data"),
        (lambda: session.label(150, 0, "water"), "no pixel"),
        (lambda: session.label(-1, 40, "water"), "no pixel"),
        (lambda: session.label(40, 51, " \t"), "needs a name"),
        (lambda: session.label(40, 51, "No data"), "there is no class"),
        (lambda: session.label(40, 51, "-1"), "there is no class"),
        (lambda: session.label(40, 51, "'=1"), "cannot start"),
        (lambda: session.add_class("x" * 61), "60 letters"),
        (lambda: session.add_class("sand", "red"), "like #1b7837"),
        (lambda: session.change_class("rock", "Water"), "already"),
        (lambda: session.remove_class("sand"), "no class called sand"),
        (lambda: session.name_cluster(8, "water"), "no pixel of cluster 8"),
        (session.export, "two classes"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            change()
    session.skip(40, 50)
    assert session.book.sheet == before


def test_a_label_that_cannot_be_saved_is_not_taken(session, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    session.label(40, 50, "water")
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(OSError, match="No space"):
            session.label(41, 50, "water")
    assert list(session.book.sheet.labels) == [(40, 50)]
    assert saved() == [(40, 50, "water")]


def test_authors_do_not_overwrite_each_other(session):
    first, second = Author("first", 0), Author("second", 0)
    session.label(40, 50, "water", first)
    session.label(60, 50, "rock", second)
    with pytest.raises(ConflictError):
        session.label(40, 50, "rock", second)
    with pytest.raises(ConflictError):
        session.remove_class("water", second)
    session.label(61, 50, "water", second)
    with pytest.raises(ConflictError):  # It would take away the class of the second's label.
        session.undo(first)
    session.undo(second)
    assert saved() == [(40, 50, "water"), (60, 50, "rock")]
    session.label(40, 50, "rock", Author("second", session.book.version))
    assert saved()[0] == (40, 50, "rock")


def test_other_programs_may_write_to_the_file(session):
    with Session("scene.tif") as other:
        session.label(40, 50, "water")
        other.label(60, 50, "rock")
        session.label(70, 50, "rock")
    table = pd.read_csv(LABELS).replace("water", "lake")
    table.to_csv(LABELS, sep=";", decimal=",", index=False, float_format="%.9g")  # as Excel might
    session.label(80, 50, "rock")
    assert [name for *_, name in saved()] == ["lake", "rock", "rock", "rock"]

    LABELS.unlink()
    session.label(90, 50, "rock")
    assert len(saved()) == 5

    pd.read_csv(LABELS).assign(note="mine").to_csv(LABELS, index=False)
    before = LABELS.read_bytes()
    with pytest.raises(ValueError, match=r"left as it is.*and no others"):
        session.label(91, 50, "rock")
    assert LABELS.read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="The folder is not locked there.")
def test_two_sessions_at_once_keep_all_labels(session):
    def label_row(own, row):
        for column in range(50, 70):
            own.label(row, column, "water")

    session.add_class("water")
    with Session("scene.tif") as other, ThreadPoolExecutor(2) as pool:
        list(pool.map(label_row, (session, other), (40, 60)))
    assert sorted(saved()) == list(itertools.product((40, 60), range(50, 70), ["water"]))


def test_the_places_of_suggest_can_be_taken_up(path):
    LABELS.parent.mkdir()
    places = kx.suggest(path, 3).assign(cover=["water", None, "rock"])
    places.to_csv(LABELS, index=False)
    with Session(path) as session:
        pd.testing.assert_frame_equal(session.labels.drop(columns="from_cluster"), places, False)


def test_band_files_find_their_labels_with_other_options(path, generated):
    def count(options, *paths):
        with Session(options.inputs(list(map(str, paths)))) as session:
            session.label(40, 50 + len(session.labels), "water")
            return len(session.labels)

    for year in "2019", "2024":
        Path(year).mkdir()
        for band in range(3):
            write_tiff(f"{year}/B{band + 1}.tif", generated[0][[band]], nodata=0)
    assert count(RowOptions(), "2019/*.tif") == 1
    assert count(RowOptions(bands="1,3"), *Path("2019").absolute().iterdir()) == 2
    assert count(RowOptions(), "2024/*.tif") == 1


def test_what_is_refused_at_the_start(session, generated, kexp):
    session.label(40, 50, "water")
    write_tiff("moved.tif", generated[0], nodata=0, transform=TRANSFORM @ Affine.translation(1, 0))
    Path("rows.csv").write_text("a,b\n1,2\n3,4\n")
    Path("theirs").mkdir()
    Path("theirs/labels.csv").write_text("id,name\n1,mine\n")
    kx.fit(kx.open_data("scene.tif", resolution=40), 2).save("coarse.json")
    for words, complaint in [
        ("moved.tif -o scene-map", "another scene"),
        ("scene.tif -o theirs", "choose another --folder"),
        ("scene.tif -o rows.csv", "no folder that you may write to"),
        ("scene.tif -o s3://bucket/labels", "on this computer"),
        ("scene.tif --model coarse.json", "Give the --resolution"),
        ("scene.tif -k 300", "-k may be up to"),
        ("rows.csv", "rows.csv is a table"),
    ]:
        assert complaint in kexp.error("view", *words.split(), "--no-browser")
    assert saved() == [(40, 50, "water")]


def test_new_colours_differ_without_red_or_green_cones():
    sheet = Sheet()
    for name in *COVERS, "roads", "orchards":
        sheet = sheet.with_class(name)
    colors = np.array([list(bytes.fromhex(each.color[1:])) for each in sheet.classes.values()])
    # Machado, Oliveira and Fernandes (2009), which is another model than the one that chose them.
    protan = [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]]
    deutan = [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]]
    for eye in np.eye(3), protan, deutan:
        seen = 255 * ((colors / 255) ** 2.2 @ np.transpose(eye)).clip(0, 1) ** (1 / 2.2)
        assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2)) > 30
    assert sheet.classes["water"].color == "#2b6cb0"


def test_an_unknown_cover_is_not_green_beside_a_forest():
    sheet = Sheet().with_class("water").with_class("forest").with_class("cleared").with_class("?")
    *others, own = (np.array(list(bytes.fromhex(c.color[1:]))) for c in sheet.classes.values())
    assert np.linalg.norm(own - others, axis=1).min() > 90


def test_a_named_cluster_does_not_take_the_colour_of_another(session):
    session.name_cluster(4, "mud")
    assert session.book.sheet.classes["mud"].color == session.clusters[4].color
