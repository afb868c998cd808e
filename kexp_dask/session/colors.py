"""Colours for new classes that stay apart for colour-blind eyes too."""

from collections.abc import Collection

import numpy as np

from kexp_dask.io.legend import color_of, hex_of
from kexp_dask.io.write.palette import class_colors, customary_color

# Okabe and Ito's set, and then some of Paul Tol's.
_SAFE = "0072b2 e69f00 009e73 f0e442 cc79a7 56b4e9 d55e00 e8e8e8 332288 882255 999933 ffaabb"
# What is seen of linear RGB with all cones, without the L cones and without the M cones, after
# Viénot, Brettel and Mollon (1999).
_EYES = np.array(
    [
        np.eye(3),
        [[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]],
        [[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]],
    ]
)
_GAMMA, _LEAST_DISTANCE = 2.2, 50
_SHADES = 0, -0.15, 0.25, -0.3, 0.45, -0.45  # towards black or white


def color_for(name: str, taken: Collection[str], liked: str | None = None) -> str:
    """A shade of the name's customary colour, or else `liked`, if unlike all that are taken."""
    options = _plain(len(taken) + 1)
    if liked:
        options = np.vstack([np.array(color_of(liked)), options])
    if usual := customary_color(name):
        shades = [np.add(usual, np.subtract(255 * (by > 0), usual) * abs(by)) for by in _SHADES]
        options = np.vstack([np.rint(shades), options])
    others = np.reshape([color_of(each) for each in taken], (-1, 3))
    offsets = _as_seen(options)[:, :, None] - _as_seen(others)[:, None]
    # With no colour to keep to, it can go further from the others.
    enough = _LEAST_DISTANCE * (1 if usual or liked else 2)
    distances = np.linalg.norm(offsets, axis=-1).min(axis=(0, 2), initial=enough)
    return hex_of(options[distances.argmax()].astype(int).tolist())


def distinct_colors(count: int) -> list[str]:
    return [hex_of(each) for each in _plain(count)[:count].tolist()]


def _plain(least: int) -> np.ndarray:
    return np.vstack([np.array([color_of(each) for each in _SAFE.split()]), class_colors(least)])


def _as_seen(colors: np.ndarray) -> np.ndarray:
    """(eyes, colours, 3)"""
    return 255 * ((colors / 255) ** _GAMMA @ _EYES.swapaxes(1, 2)).clip(0, 1) ** (1 / _GAMMA)
