import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import maximum_filter, minimum_filter

import kexp_dask as kx
from tests.named.conftest import countryside


def test_places_are_valid_allowed_and_new(image, truth, known):
    image[:, :30] = np.nan
    where = np.arange(90)[:, None] + np.zeros(110) > 20
    known[60:] = truth[60:]
    places = kx.suggest(image, 40, known, where=where)
    assert list(places) == ["place", "cover", "row", "column"]
    assert places.cover.isna().all()
    assert len(set(zip(places.row, places.column, strict=True))) == 40
    assert places.row.between(21, 59).all()
    assert (places.column >= 30).all()
    assert (known[places.row, places.column] < 0).all()


def test_they_find_a_rare_cover_and_keep_off_edges():
    image, truth = countryside((200, 200), noise=25)
    image[100:116, 50:66] += [300, -200, 300, 0]
    truth[100:116, 50:66] = 3
    places = kx.suggest(image, 15)
    assert set(truth[places.row, places.column]) == {0, 1, 2, 3}
    is_inside = maximum_filter(truth, 3) == minimum_filter(truth, 3)
    assert is_inside[places.row, places.column].mean() >= is_inside.mean() - 0.1


def test_further_places_lie_where_the_map_is_in_doubt(image, known):
    confidence = kx.fit_map(image, reference=known, random_state=0).predict_confidence(image)
    places = kx.suggest(image, 10, known)
    assert np.median(confidence[places.row, places.column]) < np.quantile(confidence, 0.2)


def test_the_best_come_first_whatever_the_chunks(image, known):
    expected = kx.suggest(image, 20, known)
    found = kx.suggest(da.from_array(image, (17, 31, 4)), 5, known)
    pd.testing.assert_frame_equal(found, expected[:5])
    assert not kx.suggest(image, 5, known, random_state=1).equals(found)


def test_one_class_is_a_start(image, truth, known):
    places = kx.suggest(image, 6, np.where(known == 0, 0, -1))
    assert {1, 2} <= set(truth[places.row, places.column])


def test_a_place_that_was_left_empty_is_not_asked_again(image, truth):
    where = np.arange(9900).reshape(90, 110) % 1000 == 0
    places = kx.suggest(image, 6, where=where)
    places.loc[3:, "cover"] = truth[places.row, places.column][3:]
    with pytest.warns(match="Only 4 places"):
        further = kx.suggest(image, 7, places, where=where)
    assert further.merge(places, on=["row", "column"]).empty


def test_a_row_that_was_left_empty_is_not_asked_again(image, truth):
    rows, where = image.reshape(9900, -1), np.arange(9900) % 1000 == 0
    places = kx.suggest(rows, 6, where=where)
    places.loc[3:, "cover"] = truth.ravel()[places.row][3:]
    with pytest.warns(match="Only 4 places"):
        further = kx.suggest(rows, 7, places, where=where)
    assert not set(further.row) & set(places.row)


def test_too_few_are_left(image, truth):
    with pytest.warns(match="Only 3 places"):
        places = kx.suggest(image, 5, where=np.arange(9900).reshape(90, 110) < 3)
    assert sorted(places.column) == [0, 1, 2]
    for options in {"reference": truth}, {"where": truth < 0}:
        with pytest.raises(ValueError, match="Nothing to suggest"):
            kx.suggest(image, **options)
    for n in 0, 2.5, 1001:
        with pytest.raises(ValueError, match=r"^n"):
            kx.suggest(image, n)


def test_each_chip_is_centred_on_its_place(image):
    image[0, 109] = image[40, 50] = 5000
    places = pd.DataFrame({"place": [8, 9], "row": [0, 40], "column": [109, 50]})
    axes = kx.plot.places(da.from_array(image, 45), places).axes
    assert [ax.get_title() for ax in axes] == ["8", "9"]
    corner, inner = (ax.images[0].get_array() for ax in axes)
    assert corner[20, 20].tolist() == inner[20, 20].tolist() == [1, 1, 1, 1]
    assert (corner[..., 3].sum(), inner[..., 3].sum()) == (21 * 21, 41 * 41)
