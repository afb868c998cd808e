"""An invented landscape, as Sentinel-2 would see it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

COVERS = ("water", "forest", "grassland", "crops", "bare soil", "built-up")
WATER, FOREST, GRASS, CROPS, SOIL, BUILT = range(len(COVERS))
CODES = ("B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12")
# Each cover is a mixture of two spectra, in percent, so its bands rise and fall together.
_SPECTRA = 0.01 * np.array(
    [
        [[4, 3, 1.5, 1.4, 1.2, 1.2, 1, 0.9, 0.6, 0.5], [8, 7.5, 4, 4, 3, 3, 2.6, 2.2, 1, 0.8]],
        [[2, 3.2, 1.8, 5, 15, 19, 20, 21, 9, 4], [2.6, 5, 2.4, 8, 27, 35, 36, 38, 16, 6.5]],
        [[4, 7.5, 4.5, 12, 31, 37, 39, 41, 21, 10], [6, 9.5, 9, 15, 25, 29, 31, 33, 28, 16]],
        [[3, 6, 3, 9, 36, 49, 50, 52, 15, 7], [5, 8, 6.5, 11.5, 28, 36, 37, 38, 19, 11.5]],
        [[6, 8.5, 11, 13, 15, 16.5, 17.5, 18.5, 25, 21], [11, 15, 20, 23, 26, 28, 29, 31, 40, 33]],
        [[8, 9, 9.5, 11, 13, 14, 14.5, 15, 16, 14.5], [15, 17, 19, 20, 22, 23, 24, 24, 26, 24]],
    ],
    np.float32,
)
_GRAIN = np.array([0.03, 0.12, 0.05, 0.04, 0.04, 0.22], np.float32)  # of brightness, by pixel
_SENSOR_NOISE = 0.004
_PARCEL = 38, 60  # pixels
_SHADOW_SHIFT = -28, -18


@dataclass(frozen=True)
class Landscape:
    reflectance: np.ndarray  # (band, y, x)
    cover: np.ndarray
    is_cloud: np.ndarray
    is_shadow: np.ndarray


def make_landscape(shape: tuple[int, int], rng: np.random.Generator) -> Landscape:
    height = _noise(shape, 260, rng)
    parcel = _parcels(shape, rng)
    cover, mixture = _covers(height, parcel, rng)
    # Some fields are weedy, or freshly sown, and so look a little like grassland.
    weeds = rng.beta(0.8, 2.2, parcel.max() + 1)[parcel] * np.isin(cover, [CROPS, SOIL])
    gardens = (cover == BUILT) * rng.beta(0.7, 1.8, shape)
    grassiness = (weeds + gardens).astype(np.float32)
    slope = np.add(*np.gradient(_noise(shape, 130, rng, octaves=2)))
    light = np.where(cover == WATER, 0, 0.09 * slope / slope.std())
    light = np.exp(light + _GRAIN[cover] * rng.standard_normal(shape, np.float32))

    thickness = np.clip(3 * (_ranked(_noise(shape, 110, rng)) - 0.91) / 0.09, 0, 1)
    shade = ndimage.shift(thickness, _SHADOW_SHIFT, order=0)
    bands = np.empty((len(CODES), *shape), np.float32)
    for band, (first, second) in zip(bands, _SPECTRA.T, strict=True):
        ground = first[cover] + mixture * (second - first)[cover]
        ground += grassiness * ((first + second)[GRASS] / 2 - ground)
        ground *= light * (1 - 0.65 * shade) * (1 + 0.02 * _noise(shape, 30, rng, octaves=1))
        # A pixel sees a little of its neighbours, so edges are mixed.
        band[:] = ndimage.gaussian_filter(ground + thickness * (0.7 - ground), 0.5)
        band += _SENSOR_NOISE * rng.standard_normal(shape, np.float32)
    return Landscape(bands, cover, thickness > 0, (shade > 0) & (thickness == 0))


def _covers(
    height: np.ndarray, parcel: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cover of each pixel, and its share of that cover's second spectrum."""
    shape, n_parcels = height.shape, parcel.max() + 1
    cover = rng.choice([GRASS, CROPS, SOIL], n_parcels, p=[0.34, 0.42, 0.24])[parcel]
    mixture = rng.beta(2, 3, n_parcels)[parcel] + 0.1 * _noise(shape, 14, rng, octaves=2)

    level = _ranked(height)
    cover[level > 0.68] = FOREST
    cover[(_ranked(_noise(shape, 120, rng)) > 0.88) & (level < 0.68)] = BUILT
    bends = _noise((2, shape[1]), 200, rng, octaves=3)[0]
    course = np.subtract.outer(np.arange(shape[0]), shape[0] * (0.55 + 0.12 * bends))
    is_river = np.abs(course) < 4 * np.hypot(*np.gradient(course))
    cover[(level < 0.06) | is_river] = WATER
    is_farmed = np.isin(cover, [GRASS, CROPS, SOIL])
    mixture = np.where(is_farmed, mixture, 0.45 + 0.22 * _noise(shape, 45, rng))
    return cover.astype(np.uint8), mixture.clip(0, 1).astype(np.float32)


def _parcels(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """The number of each pixel's field. Fields lie in strips, which bend with the land."""
    y, x = np.indices(shape) + 22 * np.stack([_noise(shape, 330, rng, octaves=1) for _ in "yx"])
    strip = np.floor((y + 0.35 * x) / _PARCEL[0]).astype(int)
    strip -= strip.min()
    lengths = _PARCEL[1] * rng.uniform(0.5, 1.4, strip.max() + 1)
    along = np.floor((x - 0.35 * y) / lengths[strip]).astype(int)
    along -= along.min()
    return strip * (along.max() + 1) + along


def _noise(
    shape: tuple[int, ...], size: float, rng: np.random.Generator, octaves: int = 5
) -> np.ndarray:
    """Standardised hills of about this size, with ever smaller ones upon them."""
    total = np.zeros(shape)
    for octave in range(octaves):
        step = size / 2**octave
        down, across = (
            np.subtract.outer(np.arange(n) / step, np.arange(-2, n / step + 2)) for n in shape
        )
        knots = rng.standard_normal((down.shape[1], across.shape[1]))
        total += np.exp(-1.5 * down**2) @ knots @ np.exp(-1.5 * across**2).T / 2**octave
    return (total - total.mean()) / total.std()


def _ranked(values: np.ndarray) -> np.ndarray:
    """The share of the values that lie below each."""
    shares = np.linspace(0, 1, 201)
    return np.interp(values, np.quantile(values, shares), shares)
