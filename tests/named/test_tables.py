import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import kexp_dask as kx
from tests.named.conftest import countryside, some_of

NAMES = np.array(["oak", "pine", "ash", None])


@pytest.fixture
def frame():
    return pd.DataFrame(
        countryside()[0].reshape(-1, 4)[::4][:2000], columns=list("abcd"), dtype=float
    )


@pytest.fixture
def classes():
    return countryside()[1].ravel()[::4][:2000]


def names_of(X, reference, **params):
    model = kx.fit_map(X, reference=reference, random_state=0, **params)
    assert list(model.feature_names_in_) == list("abcd")
    return np.array(model.class_names_)[model.classes_.searchsorted(np.asarray(model.labels_))]


def test_every_form_of_reference_gives_one_map(frame, classes):
    covers = NAMES[some_of(classes)]
    expected = names_of(frame, covers)
    assert np.mean(expected == NAMES[classes]) > 0.95
    listed = pd.DataFrame({"row": np.arange(2000), "cover": covers}).sample(frac=1, random_state=0)
    both = frame.assign(kind=covers)
    for found in (
        names_of(frame, list(covers)),
        names_of(frame, listed),
        names_of(frame, listed.dropna()),
        names_of(both, both, field="kind"),
        names_of(dd.from_pandas(frame, 7), pd.Series(covers)),
        names_of(both, both.kind),
        names_of(lazy := dd.from_pandas(both, 7), lazy.kind, field="kind"),
        names_of(frame.set_axis(frame.index + 5), pd.Series(covers)),
    ):
        np.testing.assert_array_equal(found, expected)


def test_the_column_of_classes_is_never_a_feature(frame, classes, kexp):
    both = frame.assign(code=10 * classes)
    with pytest.warns(match="column code .* no feature"):
        names_of(both, both.code)
    both.assign(code=both.code.where(some_of(classes) >= 0)).to_csv("trees.csv", index=False)
    options = "--reference", "trees.csv", "--field", "code"
    summary = kexp.json("map", "trees.csv", *options, "-o", "named.csv", "--model", "m.json")
    assert (summary["features"], summary["left_out"]) == (list("abcd"), {"code": "classes"})
    assert np.mean(pd.read_csv("named.csv")["class"] == 10 * classes) > 0.95
    kexp("predict", "m.json", "trees.csv", "-o", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("named.csv"))


def test_suggested_rows_go_through_a_spreadsheet(frame, classes, kexp):
    frame.to_csv("trees.csv", index=False)
    kexp("suggest", "trees.csv", "-o", "rows.csv")
    rows = pd.read_csv("rows.csv")
    np.testing.assert_allclose(rows[list("abcd")], frame.iloc[rows.row])
    rows.assign(cover=NAMES[classes[rows.row]]).to_csv("rows.csv", index=False, sep=";")
    kexp("map", "trees.csv", "--reference", "rows.csv", "--memberships", "named.csv")
    named = pd.read_csv("named.csv")
    assert np.mean(named["class"] == NAMES[classes]) > 0.95
    assert list(named.columns[-3:]) == ["membership_ash", "membership_oak", "membership_pine"]
    assert "no places" in kexp.error("suggest", "trees.csv", "-o", "rows.gpkg")


def test_an_index_in_another_order_is_refused(frame, classes):
    shuffled = frame.sample(frac=1, random_state=0)
    for reference in pd.Series(classes), pd.DataFrame({"cover": classes}):
        with pytest.raises(ValueError, match="index of X in another order"):
            kx.fit_map(shuffled, reference=reference)


def test_a_table_may_have_a_row_and_a_place_of_its_own(frame, classes):
    orchard = frame.assign(kind=NAMES[some_of(classes)], row=frame.index // 50, place="north")
    assert np.mean(names_of(frame, orchard, field="kind") == NAMES[classes]) > 0.95


def test_parquet_in_parts_keeps_its_numbers(frame, classes, kexp):
    codes = pd.Series(10 * classes, dtype="Int64").where(some_of(classes) >= 0)
    dd.from_pandas(frame.assign(code=codes), 12).to_parquet("trees", write_index=False)
    kexp("map", "trees", "--reference", "trees", "--field", "code", "-o", "named.parquet")
    assert np.mean(pd.read_parquet("named.parquet")["class"] == 10 * classes) > 0.95


def test_a_row_with_two_classes_is_left_out(frame):
    reference = pd.DataFrame({"row": [1, 1, 2, 2, 3], "cover": list("abaab")})
    with pytest.warns(match="1 of the 3 labelled rows are claimed by two"):
        assert kx.fit_map(frame, reference=reference).n_reference_.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (np.zeros(5), "has 5 rows, but X has 2,000"),
        (np.full(2000, -1), "a class to no row"),
        (pd.DataFrame({"row": [0, 2000], "cover": [1, 2]}), "row 2000, but .* 0 to 1,999"),
        (pd.DataFrame({"row": [0, None], "cover": [1, 2]}), "row nan"),
        (np.zeros((40, 50)), "needs a class for each row"),
        ("shapes.gpkg", "its reference must be one"),
    ],
)
def test_refusals(frame, reference, message):
    with pytest.raises(ValueError, match=message):
        kx.fit_map(frame, reference=reference)


@pytest.mark.parametrize("slip", ["OAK", "oak.", "ｏａｋ"])
def test_a_slip_in_typing_a_class_is_pointed_out(frame, slip):
    reference = pd.DataFrame({"row": [1, 2, 3], "cover": ["oak", "ash", slip]})
    with pytest.warns(match="kept apart"):
        kx.fit_map(frame, reference=reference)
