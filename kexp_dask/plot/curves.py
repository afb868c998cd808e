"""Curves by which to judge a fit: its convergence, and the choice of K."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kexp_dask.estimators.fitted import FittedClusters
from kexp_dask.plot.canvas import figure_of, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kexp_dask.selection import Selection

_CRITERIA = (
    ("objective", "Elbow", "objective on the sample"),
    ("silhouette", "Silhouette", "higher is better"),
    ("davies_bouldin", "Davies–Bouldin", "lower is better"),
)


def convergence(model: Any, *, ax: Any = None) -> "Figure":
    """The objective and the centres' shift, by iteration on the sample and then on all rows.

    Parameters
    ----------
    model : fitted estimator
    ax : two Axes, optional
    """
    fitted = FittedClusters(model)
    left, right = panels(ax, 2, (10, 4))
    on_sample, on_all = (
        np.reshape(each, (-1, 2)) for each in (fitted.fit.sample_history, fitted.fit.history)
    )
    for label, color, first, history in (
        ("on the sample", "tab:gray", 1, on_sample),
        ("on all rows", "tab:blue", 1 + len(on_sample), on_all),
    ):
        if len(history):
            steps = first + np.arange(len(history))
            for axes, values in zip((left, right), history.T, strict=True):
                axes.plot(steps, values, "o-", color=color, markersize=4, label=label)

    tol = fitted.fit_parameters["tol"]
    right.axhline(tol, color="tab:red", linestyle="--", linewidth=1, label=f"tol = {tol:g}")
    shifts = np.array([*on_sample[:, 1], *on_all[:, 1], tol])
    if shifts.all():
        right.set_yscale("log")
    else:
        # A logarithmic scale that also has a place for zero.
        least = shifts[shifts > 0].min(initial=1)
        right.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    outcome = "Converged" if model.converged_ else "Not converged"
    passes = "1 full pass" if model.n_iter_ == 1 else f"{model.n_iter_} full passes"
    left.set(title="Objective", ylabel="loss per row")
    left.ticklabel_format(axis="y", useOffset=False)
    right.set(title=f"{outcome} after {passes}", ylabel="squared shift of the centres, relative")
    right.legend(frameon=False)
    for axes in (left, right):
        axes.set_xlabel("iteration")
        whole_ticks(axes.xaxis)
    return figure_of(left)


def selection(selection: "Selection", *, ax: Any = None) -> "Figure":
    """The objective, the silhouette and the Davies–Bouldin index by K, marking the recommended K.

    Parameters
    ----------
    selection : the result of `kexp_dask.selection.select_k`
    ax : three Axes, optional
    """
    if not hasattr(selection, "recommended"):
        raise TypeError(f"selection must come from select_k, got a {type(selection).__name__}")
    table, best = selection.table, selection.recommended
    row = panels(ax, len(_CRITERIA), (12, 3.8))
    for axes, (column, title, label) in zip(row, _CRITERIA, strict=True):
        axes.plot(table.index, table[column], "o-", color="tab:blue", markersize=4)
        axes.axvline(best, color="tab:red", ls="--", lw=1, label=f"recommended: K = {best}")
        axes.set(title=title, xlabel="number of clusters, K", ylabel=label)
        axes.set_xlim(table.index.min() - 0.5, table.index.max() + 0.5)
        whole_ticks(axes.xaxis, 13)
    row[0].legend(frameon=False)
    return figure_of(row[0])
