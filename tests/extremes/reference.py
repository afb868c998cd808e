"""The paper's formulas for one series, by sorting."""

import numpy as np


def features(y, k=None, bandwidth=0.1, grid=101, reflect=True):
    """gamma, scale, threshold and scedasis; None for an unusable series."""
    y = np.asarray(y, float)
    observed = np.isfinite(y)
    n = observed.sum()
    if n < 10 or n <= (k := k or round(0.426 * n / np.log(n))):
        return None
    top = np.sort(y[observed])[::-1][: k + 1]
    threshold = top[k]
    if threshold <= 0 or top[0] == threshold:
        return None
    gamma = np.mean(np.log(top[:k] / threshold))
    times = np.arange(1, len(y) + 1) / len(y)
    peaks = times[observed & (y > threshold)]
    w = np.linspace(0, 1, grid)
    sources = np.concatenate([peaks, -peaks, 2 - peaks]) if reflect else peaks
    u = (w[:, None] - sources) / bandwidth
    curve = (15 / 16 * np.clip(1 - u**2, 0, None) ** 2).sum(axis=1) / bandwidth / len(peaks)
    at_steps = curve[np.rint(times[observed] * (grid - 1)).astype(int)]
    peak = at_steps.max()
    scale = threshold * (k / np.sum((at_steps / peak) ** (1 / gamma))) ** gamma / peak
    return {"gamma": gamma, "scale": scale, "threshold": threshold, "scedasis": curve}


def assert_features(found, Y, **options):
    found = found.compute()
    for row, y in enumerate(Y):
        expected = features(y, **options)
        if expected is None:
            assert np.isnan(found["gamma"][row])
            assert np.isnan(found["scedasis"][row]).all()
            continue
        for name, value in expected.items():
            np.testing.assert_allclose(found[name].values[row], value, 1e-9, 1e-12, err_msg=name)


def dissimilarities(features, scedasis, gamma, alpha, power=2, combine=np.add):
    curves, indices = features["scedasis"].values[:, None], features["gamma"].values[:, None]
    timing = np.trapezoid(np.abs(curves - scedasis) ** power, features["grid"].values)
    return combine(alpha * timing, (1 - alpha) * np.abs(indices - gamma) ** power)
