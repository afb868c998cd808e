"""A small map, and what rasterio and scikit-learn make of a reference on it."""

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import rasterio.features
import shapely
from sklearn import metrics
from sklearn.model_selection import LeaveOneGroupOut

from tests.products.deliveries import CORNER, CRS, write

SHAPE = 90, 120
COVERS = np.array(["field", "forest", "water"])


def clusters_and_truth(seed=0):
    """Six clusters that follow three stripes loosely, a seventh in a corner, and a gap."""
    rng = np.random.default_rng(seed)
    truth = np.broadcast_to(np.arange(SHAPE[1]) // 40, SHAPE)
    clusters = 2 * truth + rng.integers(0, 2, SHAPE)
    clusters = np.where(rng.random(SHAPE) < 0.55, rng.integers(0, 6, SHAPE), clusters)
    clusters[-5:, -5:], clusters[:20, :20] = 6, 255
    return clusters.astype("u1"), truth


def write_map(path="classes.tif"):
    clusters, _ = clusters_and_truth()
    return write(path, clusters, nodata=255), clusters


def on_ground(geometries, crs=CRS):
    """From (column, row) to a CRS."""
    move = pyproj.Transformer.from_crs(CRS, crs, always_xy=True).transform
    return shapely.transform(geometries, lambda at: np.column_stack(move(*(CORNER @ at.T))))


def write_shapes(path, geometries, values, crs=CRS, field="cover"):
    wkb = shapely.to_wkb(on_ground(np.array(geometries), crs or CRS))
    values = np.array(values, object if isinstance(values[0], str) else None)
    columns, fields = [values, np.arange(len(wkb))], [field, "plot"]
    pyogrio.raw.write(path, wkb, columns, fields, crs=crs, geometry_type="Unknown")
    return path


def plots(seed=0):
    """Discs on a lattice, which leave the last rows alone, and their stripes' names."""
    rng = np.random.default_rng(seed)
    centres = np.array([(x, y) for x in range(10, 120, 20) for y in range(10, 80, 20)])
    discs = shapely.buffer(
        shapely.points(centres + rng.random(centres.shape)), rng.uniform(1, 4, 24)
    )
    return discs, COVERS[centres[:, 0] // 40].tolist()


def rasterised(geometries):
    """The number of the shape at each pixel, and -1 elsewhere."""
    pairs = zip(on_ground(np.array(geometries)), range(len(geometries)), strict=True)
    return rasterio.features.rasterize(pairs, SHAPE, -1, transform=CORNER, dtype="int32")


def named_by_majority(truth, clusters, wanted):
    names = pd.crosstab(clusters, truth).idxmax(axis=1)
    return pd.Series(wanted).map(names).fillna("unnamed").to_numpy(str)


def assert_scores(report, truth, clusters, groups):
    truth = np.asarray(truth, str)
    named = named_by_majority(truth, clusters, clusters)
    classes = list(report.confusion.index)
    assert report.n_reference == len(truth)
    assert report.accuracy == pytest.approx(metrics.accuracy_score(truth, named))
    assert report.ari == pytest.approx(metrics.adjusted_rand_score(truth, clusters))
    np.testing.assert_array_equal(
        report.confusion, metrics.confusion_matrix(truth, named, labels=classes)
    )
    users, producers, *_ = metrics.precision_recall_fscore_support(
        truth, named, labels=classes, zero_division=np.nan
    )
    np.testing.assert_allclose(report.classes.users_accuracy[classes], users)
    np.testing.assert_allclose(report.classes.producers_accuracy[classes], producers)
    hits = sum(
        np.sum(named_by_majority(truth[rest], clusters[rest], clusters[held]) == truth[held])
        for rest, held in LeaveOneGroupOut().split(truth, groups=groups)
    )
    assert report.held_out_accuracy == pytest.approx(hits / len(truth))
