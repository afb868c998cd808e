"""The parts of their docstrings that all estimators of rows share."""

_SHARED_PARAMETERS = """init : "k-means++", "random", (K, p) array or model, default="k-means++"
        With an array, the fit is plain full passes from those centres, kept in that order. A model
        of the same class gives all that it has learnt, its features, scale and cluster numbers.
    n_init : int or "auto", default="auto"
        Restarts, which run on the sample.
    sample_size : int or "auto", default="auto"
        Rows in the sample. "auto" grows with `n_clusters` and is capped in bytes.
    max_iter : int, default=300
        Limit on the passes over all rows. Running out warns.
    tol : float, default=1e-4
        Stop when the squared centre shift is at most `tol` times the mean feature variance.
    quick : bool, default=False
        Converge on the sample alone. `counts_` and `inertia_` still describe all rows: they come
        with `labels_`, or from a pass when they are first used.
    scale : {None, "standard", "minmax", "log"}
        Rescale each feature first. Centres are reported in the input's units all the same.
        "log" takes a logarithm from each feature's own low end, and then standard scores.
    smooth : int, optional
        The odd width of a window of pixels that helps to decide each one: in `labels_` and
        `counts_`, and by default in predictions. A fit with it needs an image.
    nodata : float or array of shape (p,), optional
        The stored value that marks missing data. By default, the input's metadata says.
    missing : {"skip", "partial"}, default="skip"
        Leave out a row that has a gap, or class it by the features that it has.
    feature_dim : str or int, optional
        The axis of the features: by default `band` for xarray, and otherwise the last.
    cache : bool or "auto", default="auto"
        Keep decoded blocks in memory between passes; "auto" does where they fit comfortably.
    checkpoint : path or URL, optional
        A file, written after each pass, from which the same call resumes.
    random_state : int or NumPy generator, optional
        Seeds the sample and the restarts.
    verbose : bool, default=False
        Print progress on standard error."""

_SHARED_ATTRIBUTES = """cluster_centers_ : float64 array of shape (K, p)
    labels_ : int32 array, lazy for lazy input
        -1 for a row with any NaN, infinity, masked or nodata value; under "partial", with no other.
    counts_ : int64 array of shape (K,)
        Rows in each cluster, whatever their weights.
    inertia_ : float
        The objective of the final centres and labels, after any `scale`.
    n_iter_ : int
        Passes over all rows in the loop.
    converged_ : bool
    n_skipped_ : int
        Rows labelled -1.
    n_features_in_ : int
    feature_names_in_ : array of str, where the input names its features"""


def with_shared_parts(docstring: str) -> str:
    docstring = docstring.replace("{shared parameters}", _SHARED_PARAMETERS)
    return docstring.replace("{shared attributes}", _SHARED_ATTRIBUTES)
