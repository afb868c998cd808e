"""Tables 7.1 to 7.5 of Wang, Li & Härdle (2021)."""

from functools import partial
from itertools import product

from sklearn.cluster import AgglomerativeClustering
from sklearn.naive_bayes import GaussianNB

from benchmarks.accuracy.common import estimate, k_means, k_quantiles, repeated_ari, table
from kexp_dask import KExpectiles, ScaledKExpectiles
from kexp_dask.datasets import make_wang

QUANTILE_STARTS = 4
MODELS = {
    "`KExpectiles`": KExpectiles(3),
    "`ScaledKExpectiles`": ScaledKExpectiles(3),
    "k-means": k_means(3),
    "Ward": AgglomerativeClustering(3),
    **k_quantiles(3, n_init=QUANTILE_STARTS),
    "Naive Bayes, given the labels": GaussianNB(),
}
# The paper's table, the numbers of features, and the repetitions. The asymmetric normal, where
# the methods differ most, gets the most.
DESIGNS = {
    "normal": ("7.1", (10, 50, 100), 5),
    "asymmetric_normal": ("7.2", (10, 50, 100), 30),
    "beta": ("7.3", (10, 50, 100), 5),
    "skewed_t": ("7.4", (2, 10, 50), 10),
    "f": ("7.5", (2, 10, 50), 5),
}
# As printed: three columns for n = 1500, then three for n = 300.
PAPER = {
    "normal": {
        "`KExpectiles`": "99.36 99.60 99.87 97.00 97.99 97.99",
        "k-means": "99.36 99.60 99.60 97.00 97.99 97.99",
        "Ward": "99.20 99.60 99.87 93.54 97.99 97.99",
        "`KQuantiles` CU": "99.24 99.60 99.87 96.61 97.99 97.99",
        "`KQuantiles` CS": "99.24 99.60 99.87 96.61 97.99 97.99",
        "`KQuantiles` VU": "99.20 99.60 99.87 96.61 97.99 97.99",
        "`KQuantiles` VS": "99.28 99.60 99.87 96.03 97.99 97.99",
    },
    "asymmetric_normal": {
        "`KExpectiles`": "93.22 99.60 99.60 92.20 97.99 97.99",
        "k-means": "91.19 99.59 99.60 81.70 97.99 97.99",
        "Ward": "77.19 99.52 99.60 76.98 97.01 97.99",
        "`KQuantiles` CU": "80.73 99.28 94.70 72.76 93.36 76.27",
        "`KQuantiles` CS": "86.61 99.58 99.60 88.98 97.99 71.74",
        "`KQuantiles` VU": "85.74 99.55 99.60 80.41 93.73 97.99",
        "`KQuantiles` VS": "88.86 99.59 99.57 93.16 91.71 97.99",
    },
    "beta": {
        "`KExpectiles`": "94.04 99.60 99.60 93.17 97.99 97.99",
        "k-means": "94.79 99.60 99.60 93.16 97.99 97.99",
        "Ward": "94.80 99.60 99.60 88.88 97.99 97.99",
        "`KQuantiles` CU": "68.14 94.08 73.26 92.17 93.36 65.62",
        "`KQuantiles` CS": "68.92 96.89 82.52 92.20 97.99 65.54",
        "`KQuantiles` VU": "94.03 94.69 73.28 92.56 93.73 46.90",
        "`KQuantiles` VS": "93.28 97.47 79.84 91.98 91.71 62.46",
    },
    "skewed_t": {
        "`KExpectiles`": "96.50 97.99 97.99 95.10 97.99 97.99",
        "k-means": "96.26 97.99 97.99 94.80 97.99 97.99",
        "Ward": "96.24 97.99 97.99 94.29 97.99 97.99",
        "`KQuantiles` CU": "96.08 97.99 97.99 94.57 97.99 97.99",
        "`KQuantiles` CS": "96.48 97.99 97.99 95.01 97.99 97.99",
        "`KQuantiles` VU": "96.07 97.99 97.99 94.57 97.99 97.99",
        "`KQuantiles` VS": "96.48 97.99 97.99 95.10 97.99 97.99",
    },
    "f": {
        "`KExpectiles`": "95.80 99.60 99.60 94.58 99.60 99.60",
        "k-means": "95.19 99.60 99.60 94.01 99.60 99.60",
        "Ward": "96.82 99.60 99.60 95.25 99.60 99.60",
        "`KQuantiles` CU": "95.42 99.60 99.60 94.19 99.60 99.60",
        "`KQuantiles` CS": "97.96 99.60 99.60 96.03 99.60 99.60",
        "`KQuantiles` VU": "95.44 99.60 99.60 94.19 99.60 99.60",
        "`KQuantiles` VS": "97.72 99.60 99.60 95.64 99.60 99.60",
    },
}


def report() -> str:
    return "\n\n".join(_table(design, *settings) for design, settings in DESIGNS.items())


def _table(design: str, number: str, widths: tuple[int, ...], repetitions: int) -> str:
    sizes = list(product((1500, 300), widths))
    draws = [partial(make_wang, design, n, p) for n, p in sizes]
    rows = {}
    for name, model in MODELS.items():
        printed = PAPER[design].get(name, "").split() or [None] * len(sizes)
        rows[name] = [
            estimate(100 * repeated_ari(model, draw, repetitions), 1, paper)
            for draw, paper in zip(draws, printed, strict=True)
        ]
    caption = (
        f'**Table {number}**, `make_wang("{design}")`: 100 × ARI over {repetitions} data sets. '
        f"`KQuantiles` has {QUANTILE_STARTS} starts."
    )
    return table(caption, ["method", *(f"n = {n}, p = {p}" for n, p in sizes)], rows)
