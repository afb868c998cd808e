"""Repaint a photograph in four colours, and show one of its classes alone.

Usage: python photograph.py [PHOTOGRAPH]

The default is scikit-learn's china.jpg, by danielbuechele on Flickr (CC BY 2.0).
"""

import sys

import numpy as np
from PIL import Image, ImageOps
from sklearn.datasets import load_sample_image

import kexp_dask as kx


def save(pixels, path):
    """Write floats from 0 to 255 as a picture, black where they are NaN."""
    Image.fromarray(np.nan_to_num(pixels).round().astype(np.uint8)).save(path)
    print(f"Wrote {path}")


if len(sys.argv) > 1:
    with Image.open(sys.argv[1]) as file:
        photograph = np.asarray(ImageOps.exif_transpose(file).convert("RGB"))
else:
    photograph = load_sample_image("china.jpg")

model = kx.KExpectiles(n_clusters=4, random_state=0).fit(photograph)
repainted = kx.image.repaint(model, photograph)
error, ratio = kx.image.mse(photograph, repainted), kx.image.psnr(photograph, repainted)
print(f"MSE {error:.1f}, PSNR {ratio:.2f} dB")

save(repainted, "photograph_repainted.png")
save(kx.image.isolate(model, photograph, cluster=1), "photograph_class_1.png")
