import sys

import numpy as np
import pytest

from tests.io.scenes import write_tiff


@pytest.mark.parametrize("n_bands", [6, 10])
def test_every_band_of_a_scene_shows_at_80_columns(kexp, truth, monkeypatch, n_bands):
    noise = np.random.default_rng(0).normal(0, 1e-4, (n_bands, *truth.shape))
    write_tiff("scene.tif", (0.011 * truth - 0.003 + noise).astype("f4"))
    classes = kexp.json("fit", "scene.tif", "-k", 4)["classes"]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("COLUMNS", "80")
    shown = kexp("fit", "scene.tif", "-k", 4).out
    assert max(map(len, shown.splitlines())) <= 80
    assert all(f"band {number + 1}" in shown for number in range(n_bands))
    assert {f"{value:.4g}" for each in classes for value in each["center"]} <= set(shown.split())
