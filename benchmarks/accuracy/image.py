"""Table 4.2 of Wang, Li & Härdle (2021), on a Landsat scene in place of their photograph."""

import numpy as np

from benchmarks.accuracy.common import data_file, estimate, k_quantiles, seeded, table
from kexp_dask import KExpectiles, ScaledKExpectiles
from kexp_dask.image import mse, psnr, repaint
from kexp_dask.io import open_data

SEEDS = 3
MODELS = {
    "k-means (`tau=0.5`)": KExpectiles(4, tau=0.5),
    "`KExpectiles`": KExpectiles(4),
    "τ per cluster": KExpectiles(4, tau=[[0.2], [0.7], [0.1], [0.9]]),
    "τ per band": KExpectiles(4, tau=[0.1, 0.8, 0.9]),
    **k_quantiles(4, n_init=4),
    "`ScaledKExpectiles`": ScaledKExpectiles(4),
}
# ITU-R BT.601, without the offsets of Cr and Cb, which cancel in a difference.
YCRCB = np.array([[0.299, 0.587, 0.114], [0.5, -0.418688, -0.081312], [-0.168736, -0.331264, 0.5]])
SPACES = {"grey": YCRCB[:1], "YCrCb": YCRCB, "RGB": np.eye(3)}
# MSE and PSNR in each space.
PAPER = {
    "k-means (`tau=0.5`)": "509 21.06 839 18.89 743 28.96",
    "`KExpectiles`": "429 21.80 836 18.91 741 28.97",
    "τ per cluster": "520 20.97 1450 16.51 1204 26.87",
    "τ per band": "876 18.70 1305 16.97 1215 26.83",
    "`KQuantiles` CU": "2218 14.67 3547 12.63 3639 22.06",
    "`KQuantiles` CS": "2001 15.12 2886 13.52 2842 23.14",
    "`KQuantiles` VU": "2031 15.05 3332 12.90 3507 22.22",
    "`KQuantiles` VS": "5339 10.86 2800 13.66 2399 23.87",
}


def report() -> str:
    pixels = open_data(data_file("RGB.byte.tif")).to_numpy().reshape(3, -1).T
    pixels = pixels[pixels.all(axis=1)]  # 0 is nodata
    header = [f"{space} {score}" for space in SPACES for score in ("MSE", "PSNR")]
    rows = {}
    for name, model in MODELS.items():
        fits = (seeded(model, seed).fit(pixels) for seed in range(SEEDS))
        scores = np.transpose([_scores(pixels, repaint(fit, pixels)) for fit in fits])
        printed = PAPER.get(name, "").split() or [None] * len(header)
        rows[name] = list(map(estimate, scores, [0, 2] * len(SPACES), printed))
    caption = f"**Table 4.2**: K = 4 on {len(pixels):,} pixels of `RGB.byte.tif`, {SEEDS} seeds."
    return table(caption, ["method", *header], rows)


def _scores(pixels: np.ndarray, painted: np.ndarray) -> list[float]:
    pairs = [(pixels @ space.T, painted @ space.T) for space in SPACES.values()]
    return [score for pair in pairs for score in (mse(*pair), psnr(*pair, peak=255))]
