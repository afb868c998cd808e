"""How often the 95% intervals of `assess` cover the truth, where every pixel's class is known."""

import numpy as np
import xarray as xr

import kexp_dask as kx
from benchmarks.accuracy.common import table
from benchmarks.accuracy.scenes import SCENES, read_scene

DRAWS, PER_CLASS, COMMON = 500, 100, 0.1


def report() -> str:
    rows = {}
    for title in "Potsdam", "AIRSAR":
        image, truth = read_scene(SCENES[title])
        known = truth >= 0
        clusters = kx.fit_map(image, 3 * len(np.unique(truth[known])), random_state=0).labels_
        named = kx.metrics.assess(_placed(np.where(known, clusters, -1)), _placed(truth))
        labels = named.merged().compute()
        shares = np.bincount(truth[known]) / known.sum()
        common = np.flatnonzero(shares >= COMMON)
        true = np.append(named.accuracy, shares[common] * known.sum() / 1e6)
        found = np.array([_draw(labels, truth, common, seed) for seed in range(DRAWS)])
        estimates, margins = found[..., 0], found[..., 1]
        covered = (np.abs(estimates - true) <= margins).mean(axis=0)
        figures = "accuracy", *(f"area of class {k}" for k in common)
        for n, (figure, share) in enumerate(zip(figures, [true[0], *shares[common]], strict=True)):
            mean, margin = (each[:, n].mean() * share / true[n] for each in (estimates, margins))
            rows[f"{title}, {figure}"] = [f"{x:.1%}" for x in (share, mean, margin, covered[n])]
    caption = f"{DRAWS} samples of {PER_CLASS} points a class. Areas are shares of the scene."
    return table(caption, ["", "truth", "mean estimate", "mean margin", "covered"], rows)


def _placed(values: np.ndarray) -> xr.DataArray:
    """On pixels of a square metre."""
    y, x = (np.arange(size) + 0.5 for size in values.shape)
    return xr.DataArray(values, {"y": 5e6 - y, "x": 5e5 + x}, attrs={"crs": "EPSG:32633"})


def _draw(labels: xr.DataArray, truth: np.ndarray, common: np.ndarray, seed: int) -> np.ndarray:
    """The accuracy and the common classes' areas, each with its margin."""
    points = kx.metrics.stratified_sample(labels, PER_CLASS, random_state=seed)
    found = kx.metrics.assess(labels, points.assign(cover=truth[points.row, points.column]))
    areas = found.classes.filter(like="estimated_area").reindex(common.astype(str), fill_value=0)
    return np.vstack([(found.weighted_accuracy, found.weighted_accuracy_margin), areas])
