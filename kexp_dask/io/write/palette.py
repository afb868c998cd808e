"""The colours of classes, shared by the class maps and the plots."""

import colorsys
from itertools import count

import numpy as np

# Tableau's ten categorical colours, which most users know from matplotlib.
_FIRST_COLORS = "1f77b4 ff7f0e 2ca02c d62728 9467bd 8c564b e377c2 7f7f7f bcbd22 17becf"

# Irrational steps through hue, saturation and value keep successive colours far apart.
_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1])


def class_colors(n: int) -> np.ndarray:
    """`n` distinct RGB colours as uint8 (n, 3). A class has the same colour for any `n`."""
    colors = dict.fromkeys(tuple(bytes.fromhex(code)) for code in _FIRST_COLORS.split())
    steps = count(1)
    while len(colors) < n:
        hue, saturation, value = next(steps) * _STEPS % 1
        # Never near black or white, on which missing pixels are shown.
        rgb = colorsys.hsv_to_rgb(hue, 0.3 + 0.7 * saturation, 0.4 + 0.6 * value)
        colors[tuple(round(255 * channel) for channel in rgb)] = None
    return np.array(list(colors), dtype=np.uint8)[:n]
