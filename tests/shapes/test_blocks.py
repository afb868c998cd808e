"""A block of a mask or a reference has only its own part, and is painted as the whole would be."""

import pickle

import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.geo.shapes import Shapes
from kexp_dask.geo.window import by_block
from tests.assessment.ground import on_ground
from tests.products.deliveries import CRS, write
from tests.shapes.farm import save


def outline(rng, kind):
    if kind == "tangled":
        return shapely.Polygon(40 + rng.normal(0, 4, (300, 2)).cumsum(axis=0))
    corners = rng.integers(-20, 100, (900, 2)) + 0.5
    squares = shapely.union_all(shapely.box(*corners.T, *(corners + 5).T))
    return squares if rng.random() < 0.5 else shapely.reverse(squares)


@pytest.mark.parametrize("kind", ["tangled", "with holes, and edges through centres"])
@pytest.mark.parametrize("seed", range(4))
def test_the_blocks_make_no_difference(seed, kind):
    rng = np.random.default_rng(seed)
    shapes = Shapes(np.array([outline(rng, kind)]), None, None, "outline").parts()
    whole, found = shapes.covered(np.s_[0:80, 0:80]), np.full((80, 80), 9)
    for _, window, part in by_block(shapes, [(1, 30, 9, 40), (16,) * 5]):
        found[window] = part.covered(window)
    assert 0 < whole.mean() < 1
    assert_array_equal(found, whole)


@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_task_carries_only_its_own_part(is_drawn):
    scene = kx.open_data(write("scene.tif", np.ones((400, 400), "u1"))).chunk(50)
    disc = shapely.Point(200, 200).buffer(190, quad_segs=5000)
    inside = np.hypot(*np.indices((400, 400)) - 199.5) < 190
    mask = save("a.gpkg", on_ground(np.array([disc]), CRS), field=None) if is_drawn else inside
    valid = kx.open_data(scene, mask=mask)["valid_mask"].data
    largest = max(len(pickle.dumps(task)) for task in valid.dask.values())
    assert valid.npartitions == 64
    assert largest < (20_000 * 16 if is_drawn else 400**2) / 10
    assert_array_equal(valid, inside)


@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_reference_scores_alike_in_any_blocks(is_drawn):
    rng = np.random.default_rng(0)
    labels = kx.open_data(write("map.tif", rng.integers(0, 3, (80, 80), "u1")))
    discs = shapely.buffer(shapely.points(rng.uniform(0, 80, (4, 2))), 25, quad_segs=50)
    reference = rng.integers(0, 3, (80, 80))
    reference = save("a.gpkg", on_ground(discs, CRS), list("abab")) if is_drawn else reference
    whole, parts = (kx.metrics.assess(labels.chunk(side), reference) for side in (80, 17))
    assert whole.confusion.equals(parts.confusion)
    assert (whole.left_out, whole.held_out_accuracy) == (parts.left_out, parts.held_out_accuracy)
