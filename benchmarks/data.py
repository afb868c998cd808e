"""The rows that the benchmarks cluster, written to Zarr with its default compression."""

import os
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from sklearn.metrics import pairwise_distances_argmin

PUBLIC_DATA = Path(os.environ.get("KEXP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
_CHUNK_VALUES = 5_000_000


def mixture(n_rows: int, n_features: int, n_components: int, chunk_rows: int = 0) -> da.Array:
    """Shuffled uint16 rows from overlapping components, gamma-skewed to either side."""
    rng = np.random.default_rng(0)
    shape = n_components, n_features
    # The modes draw together as features are added, so that the overlap stays much the same.
    modes = 3000 + rng.uniform(0, 4000 / np.sqrt(n_features), shape)
    slopes = rng.uniform(60, 260, shape) * rng.choice([1, -1], shape, p=[0.7, 0.3])
    chunks = da.core.normalize_chunks(
        (chunk_rows or _CHUNK_VALUES // n_features, -1), (n_rows, n_features)
    )
    return da.map_blocks(partial(_draw, modes, slopes), chunks=chunks, meta=np.empty((0, 0), "u2"))


def _draw(modes: np.ndarray, slopes: np.ndarray, block_info: dict) -> np.ndarray:
    rng = np.random.default_rng(block_info[None]["chunk-location"])
    shape = block_info[None]["chunk-shape"]
    labels = rng.integers(len(modes), size=shape[0])
    noise = rng.standard_gamma(3, shape, np.float32) - 2
    return (modes[labels] + slopes[labels] * noise).clip(1, 65535).astype(np.uint16)


def imagery(n_rows: int, name: str = "RGB.byte.tif") -> da.Array:
    """The valid pixels of a real scene, in their order, repeated to size."""
    import rasterio

    with rasterio.open(PUBLIC_DATA / name) as scene:
        pixels = scene.read().reshape(scene.count, -1).T
    pixels = pixels[pixels.all(axis=1)]
    rows = np.resize(pixels, (n_rows, pixels.shape[1]))
    return da.from_array(rows, (_CHUNK_VALUES // pixels.shape[1], -1), name=False)


def real_pixels(name: str) -> np.ndarray:
    """The valid rows of a public sample, in their order."""
    with np.load(next(PUBLIC_DATA.glob(f"*/{name}.npz"))) as arrays:
        image = arrays["image"]
    rows = image.reshape(-1, image.shape[-1])
    return rows[np.isfinite(rows).all(axis=1)]


def enlarged(pixels: np.ndarray, n_rows: int) -> da.Array:
    """Repeated to size, with noise of a twentieth of each band's spread, so that no two agree."""
    chunks = da.core.normalize_chunks(
        (_CHUNK_VALUES // pixels.shape[1], -1), (n_rows, pixels.shape[1])
    )
    return da.map_blocks(partial(_noisy, pixels), chunks=chunks, meta=pixels[:0], name="enlarged")


def _noisy(pixels: np.ndarray, block_info: dict) -> np.ndarray:
    start, stop = block_info[None]["array-location"][0]
    rows = pixels.take(np.arange(start, stop), axis=0, mode="wrap")
    noise = np.random.default_rng(start).standard_normal(rows.shape, np.float32)
    noisy = rows + noise * (pixels.std(axis=0) / 20).astype(np.float32)
    return (noisy if rows.dtype.kind == "f" else np.rint(noisy).clip(0)).astype(rows.dtype)


def store(folder: Path, name: str, rows: da.Array) -> Path:
    path = folder / f"{name}-{'x'.join(map(str, rows.shape))}.zarr"
    if not path.exists():
        rows.to_zarr(path)
    return path


def load(path: Path) -> np.ndarray:
    return in_memory(da.from_zarr(path))


def in_memory(rows: da.Array) -> np.ndarray:
    result = np.empty(rows.shape, np.float32)
    rows.store(result, lock=False)
    return result


def read_only(rows: da.Array) -> None:
    corner = (slice(1),) * rows.ndim
    rows.map_blocks(lambda block: block[corner].copy(), chunks=(1,) * rows.ndim).compute()


def squared_error(path: Path, centers: np.ndarray) -> float:
    """The mean squared distance from a row to its nearest centre: one measure for all."""
    rows, centers = da.from_zarr(path), np.asarray(centers, np.float64)

    def total(block: np.ndarray) -> np.ndarray:
        block = block.astype(np.float64)
        return np.square(block - centers[pairwise_distances_argmin(block, centers)]).sum(
            keepdims=True
        )

    sums = rows.map_blocks(total, chunks=(1, 1), meta=centers).compute(scheduler="synchronous")
    return float(sums.sum() / len(rows))
