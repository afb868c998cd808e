"""Our results beside those of de Carvalho, Huser & Rubio (2023), Stat 12, e560 (CC BY)."""

import numpy as np
import xarray as xr
from sklearn.metrics import rand_score, silhouette_score

from benchmarks.accuracy.common import beside, data_file, table
from kexp_dask.extremes import ExtremesKMeans, constant_index_test, make_scenario

ALPHAS = (0.1, 0.3, 0.5, 0.7, 0.9)
BANDWIDTH_OF_LENGTH = {500: 0.2, 1000: 0.15, 2000: 0.1, 5000: 0.1}
# In hundredths. For each α: the Rand index at each length, then the silhouette at each.
TABLE_2 = {
    "A": """74 85 86 87 47 52 64 76   77 79 86 88 49 64 81 81   79 83 89 93 50 72 87 95
            78 81 85 87 42 44 53 92   68 73 78 81 31 42 51 74""",
    "B": """76 86 88 90 33 50 76 79   80 83 87 94 48 61 79 86   79 89 90 92 41 65 77 95
            74 81 85 88 40 53 75 85   70 74 77 82 36 43 62 80""",
    "C": """77 81 86 90 54 66 74 82   80 83 89 92 65 71 82 88   82 84 90 94 70 64 90 94
            79 82 85 91 68 66 85 89   74 79 86 88 65 69 74 80""",
}
# In thousandths, for stocks 1 to 26.
TABLE_3 = {
    "gamma": """363 551 385 382 377 363 603 467 432 343 377 369 499
                310 410 499 327 404 332 353 695 449 392 364 503 843""",
    "scale": "6 5 11 9 7 7 3 6 6 9 7 6 6 7 5 5 8 6 10 7 2 5 9 6 7 2",
}
# The clusters at α = 0.5, by stock number.
TABLE_5 = "1 5 12 15 18; 2 6 8 16 22; 7 13 21 25; 10 14 17 19 20 23 24; 26; 3; 9; 4; 11"
STOCK_SETTINGS = {"losses": True, "n_exceedances": 332}

_RUNS, _RESTARTS, _NULL_SERIES = 20, 10, 3000


def numbers(text: str) -> np.ndarray:
    return np.array(text.split(), dtype=int)


def table_3_deviation(features: xr.Dataset, name: str) -> float:
    return float(np.abs(features[name].values - numbers(TABLE_3[name]) / 1000).max())


def table_5_objective(features: xr.Dataset) -> float:
    total = 0.0
    for stocks in TABLE_5.split(";"):
        members = features[["scedasis", "gamma"]].isel(series=numbers(stocks) - 1)
        squares = ((members - members.mean("series")) ** 2).sum("series")
        total += float(squares["scedasis"].integrate("grid") + squares["gamma"]) / 2
    return total


def report() -> str:
    stocks = _stocks()  # first, since its file may be absent
    return "\n\n".join([_table_2(), stocks, _test_size()])


def _table_2() -> str:
    rows = {}
    for name, text in TABLE_2.items():
        papers = numbers(text).reshape(len(ALPHAS), -1) / 100
        by_length = [
            np.mean([_scores(name, length, seed) for seed in range(_RUNS)], axis=0)
            for length in BANDWIDTH_OF_LENGTH
        ]
        ours = np.stack(by_length, axis=-1).reshape(papers.shape)
        for alpha, our_row, paper_row in zip(ALPHAS, ours, papers, strict=True):
            pairs = zip(our_row, paper_row, strict=True)
            rows[f"{name}, {alpha}"] = [beside(f"{a:.2f}", f"{b:.2f}") for a, b in pairs]
    columns = [f"{kind}, T = {n}" for kind in ("Rand", "silhouette") for n in BANDWIDTH_OF_LENGTH]
    caption = (
        f"`ExtremesKMeans` on the simulated scenarios: means of {_RUNS} runs with {_RESTARTS} "
        "restarts each, and in brackets the paper's Table 2 (1000 runs). The number of "
        "exceedances and the bandwidths are the paper's. Our silhouette is of the dissimilarity "
        "D_α itself."
    )
    return table(caption, ["scenario, α", *columns], rows)


def _scores(name: str, length: int, seed: int) -> list[tuple[float, float]]:
    """The Rand index and the silhouette of one simulation, for each α."""
    Y, truth = make_scenario(name, length, random_state=seed)
    model = ExtremesKMeans(
        truth.max() + 1, bandwidth=BANDWIDTH_OF_LENGTH[length], n_init=_RESTARTS, random_state=seed
    )
    scores = []
    for alpha in ALPHAS:
        labels = model.set_params(alpha=alpha).fit_predict(Y)
        curves, gamma = model.features_["scedasis"].values, model.features_["gamma"].values
        timing = np.trapezoid((curves[:, None] - curves) ** 2, model.features_["grid"].values)
        matrix = alpha * timing + (1 - alpha) * (gamma[:, None] - gamma) ** 2
        silhouette = silhouette_score(matrix, labels, metric="precomputed")
        scores.append((rand_score(truth, labels), silhouette))
    return scores


def _stocks() -> str:
    path, rows = data_file("lse.csv.gz"), {}
    for boundary in ("reflect", "none"):
        model = ExtremesKMeans(9, boundary=boundary, random_state=0, **STOCK_SETTINGS).fit(path)
        rows[f"`{boundary}`"] = [
            *(f"{table_3_deviation(model.features_, name):.4f}" for name in TABLE_3),
            f"{model.inertia_:.3f}",
            f"{table_5_objective(model.features_):.3f}",
        ]
    rejected = int((constant_index_test(path, **STOCK_SETTINGS)["p_value"] < 0.05).sum())
    caption = (
        "Losses of the paper's 26 London stocks (data: de Carvalho, Huser & Rubio, in the R "
        "package extremis), with k = 332, K = 9 and α = 0.5. A lower objective is better. "
        f"At the 5% level, `constant_index_test` rejects {rejected} of these stocks, which all "
        "passed the paper's screening: its settings for that test must differ from ours."
    )
    deviations = [f"largest deviation from Table 3, {name}" for name in TABLE_3]
    return table(caption, ["`boundary`", *deviations, "our objective", "that of Table 5"], rows)


def _test_size() -> str:
    rows, levels = {}, (0.01, 0.05, 0.1)
    for seed, name in enumerate(TABLE_2):
        Y, _ = make_scenario(name, n_series=_NULL_SERIES, random_state=seed)
        p_values = constant_index_test(Y)["p_value"].values
        rows[name] = [f"{np.mean(p_values < level):.3f}" for level in levels]
    caption = (
        f"The size of `constant_index_test`, on {_NULL_SERIES:,} series of 5,000 steps whose "
        "index is constant."
    )
    return table(caption, ["scenario", *(f"rejected at {level:.0%}" for level in levels)], rows)
