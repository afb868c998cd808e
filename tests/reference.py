"""The methods in plain float64 NumPy, written from their formulas and sharing no code."""

import numpy as np
from scipy.linalg import eigh, sqrtm
from scipy.ndimage import correlate
from scipy.spatial.distance import pdist
from scipy.special import logsumexp
from scipy.stats import mode

METHODS = ["expectiles", "scaled", "fuzzy", "quantiles", "linex", "oriented"]


def skewed_blobs(n_rows=600, n_features=3, n_clusters=3, seed=0, gap=8.0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(n_clusters, size=n_rows)
    signs = rng.choice([-1, 1], (n_clusters, n_features))
    modes = gap * (np.arange(n_clusters)[:, None] + rng.random((n_clusters, n_features)) / 2)
    return modes[labels] + signs[labels] * rng.gamma(2, 1, (n_rows, n_features)), labels


def members(labels, n_clusters, weights):
    return (labels[:, None] == np.arange(n_clusters)) * weights[:, None]


def residuals(X, centers):
    return np.asarray(X, float)[:, None] - centers


def expectile_loss(X, centers, tau):
    d = residuals(X, centers)
    return (np.where(d >= 0, tau, 1 - tau) * d**2).sum(axis=2)


def memberships(losses, m):
    shares = (losses.min(axis=1, keepdims=True) / losses) ** (1 / (m - 1))
    return shares / shares.sum(axis=1, keepdims=True)


def scaled_loss(X, centers, scales, proportions):
    d = residuals(X, centers)
    sigma = np.where(d >= 0, scales[..., 1], scales[..., 0])
    return (d**2 / (2 * sigma**2) + np.log(scales.sum(axis=-1))).sum(axis=2) - np.log(proportions)


def quantile_loss(X, centers, theta, lam):
    d = residuals(X, centers)
    check = lam * np.where(d >= 0, theta, 1 - theta) * np.abs(d)
    return check.sum(axis=2) - np.log(lam * theta * (1 - theta)).sum()


def linex_terms(X, centers, a):
    t = a * residuals(X, centers)
    return np.expm1(t) - t


def losses_of(model, X):
    """The loss from each row to each centre, from the model's public attributes alone."""
    name, centers = type(model).__name__, model.cluster_centers_
    if name == "ScaledKExpectiles":
        return scaled_loss(X, centers, model.scales_, model.proportions_)
    if name == "OrientedKExpectiles":
        shape = model.components_, model.covariances_, model.tau_
        return oriented_loss(X, centers, *shape, model.proportions_)
    if name == "KQuantiles":
        return quantile_loss(X, centers, model.theta_, model.lambda_)
    if name == "LinexKMeans":
        w = model.feature_weights_
        v = {None: w, "power": w**model.beta, "exponential": np.exp(w)}[model.weighting]
        return (v * linex_terms(X, centers, np.asarray(model.a))).sum(axis=2)
    return expectile_loss(X, centers, model.tau_)


def objective_of(model, X, weights=1.0):
    losses = losses_of(model, X)
    if hasattr(model, "m"):
        return np.sum(weights * (memberships(losses, model.m) ** model.m * losses).sum(axis=1))
    return np.sum(weights * losses.min(axis=1))


def side_sums(X, centers, pulls, width=1e-30):
    d, pulls = residuals(X, centers), pulls[..., None]
    above = np.clip(d / width + 0.5, 0, 1)
    terms = np.maximum(d, 0), np.maximum(-d, 0), above, 1 - above
    return [(pulls * term).sum(axis=0) for term in terms]


def laws_step(sums, tau):
    up, down, n_up, n_down = sums
    return (tau * up - (1 - tau) * down) / (tau * n_up + (1 - tau) * n_down)


def expectile_passes(X, centers, weights, n_passes, tau=None, m=None):
    levels = np.full(centers.shape, 0.5 if tau is None else tau)
    width, rate, last = 1e-30, np.ones(centers.shape), np.zeros(centers.shape)
    for _ in range(n_passes):
        losses = expectile_loss(X, centers, levels)
        if m is None:
            pulls = members(losses.argmin(axis=1), len(centers), weights)
        else:
            pulls = memberships(losses, m) ** m * weights[:, None]
        up, down, n_up, n_down = sums = side_sums(X, centers, pulls, width)
        if tau is None:
            g = (down / n_down) / (up / n_up)
            pull = np.clip(g / (1 + g), 0.02, 0.98) - levels
            rate = np.where(pull * last < 0, rate / 2, np.minimum(rate * 1.2, 1))
            levels, last = levels + rate * pull, pull
            width = 2 * (up + down) / (n_up + n_down) ** 1.5
        centers = centers + laws_step(sums, levels)
    return centers


def grain(X, variances):
    """The least variance of each feature, for rows that seldom repeat."""
    least = []
    for column, variance in zip(X.T, variances, strict=True):
        others = column[column != mode(column).mode]
        is_few = np.mean(pdist(others[:, None]) == 0) >= 1 / 50
        gaps = np.abs(others[:, None] - np.unique(column))
        is_repeated = np.sum(others[:, None] == others, axis=1) > 1
        step = np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1) * is_repeated)
        least.append(min(is_few * step**2 / 2, variance))
    return np.array(least)


def scaled_passes(X, centers, weights, n_passes):
    spread = np.sqrt(np.cov(np.asarray(X, float).T, aweights=weights, ddof=0).diagonal())
    least = np.sqrt(grain(X, spread**2))
    scales, shares = np.ones((*centers.shape, 2)), np.ones(len(centers))
    for _ in range(n_passes):
        pulls = members(
            scaled_loss(X, centers, scales, shares).argmin(axis=1), len(centers), weights
        )
        d, n = residuals(X, centers), pulls.sum(axis=0)[:, None]
        below, above = ((pulls[..., None] * d**2 * side).sum(axis=0) for side in (d < 0, d >= 0))
        prior = 2.5 * (below + above) / n + n * (0.01 * spread) ** 2
        a, b = np.cbrt(below + prior), np.cbrt(above + prior)
        t = np.sqrt((a + b) / (n + 5))
        a, b = np.maximum(a * t, least), np.maximum(b * t, least)
        scales, shares = np.stack([a, b], axis=-1), n[:, 0] / n.sum()
        centers = centers + laws_step(side_sums(X, centers, pulls), b**-2 / (a**-2 + b**-2))
    return centers


def linex_passes(X, centers, weights, n_passes, a, weighting=None, beta=2.0):
    p = centers.shape[1]
    v = np.ones(p)
    for _ in range(n_passes):
        terms = linex_terms(X, centers, a)
        pulls = members((v * terms).sum(axis=2).argmin(axis=1), len(centers), weights)
        spread = (pulls[..., None] * terms).sum(axis=(0, 1))
        spread += spread.mean()
        if weighting == "power":
            w = spread ** (-1 / (beta - 1))
            v = (w / w.sum()) ** beta
        elif weighting == "exponential":
            v = np.exp((1 - np.log(spread[:, None] / spread).sum(axis=1)) / p)
        shares = (pulls / pulls.sum(axis=0))[..., None]
        centers = logsumexp(a * np.asarray(X, float)[:, None], b=shares, axis=0) / a
    return centers


def oriented_terms(X, centers, axes, covariances, tau):
    """z and q for each row and cluster, and the log of each cluster's volume."""
    roots = np.array([sqrtm(each) for each in covariances])
    z = np.einsum("kij,nkj->nki", np.linalg.inv(roots), residuals(X, centers) @ axes.T)
    below = np.sqrt(tau / (1 - tau))
    above = 1 / np.sqrt((1 - 2 / np.pi) * (1 - below) ** 2 + below)
    below = below * above
    q = ((z / np.where(z >= 0, above, below)) ** 2).sum(axis=2)
    return z, q, np.linalg.slogdet(roots)[1] + np.log((below + above) / 2).sum(axis=1)


def oriented_loss(X, centers, axes, covariances, tau, proportions):
    _, q, volumes = oriented_terms(X, centers, axes, covariances, tau)
    return (5 + len(axes)) / 2 * np.log1p(q / 5) + volumes - np.log(proportions)


def oriented_axes(X, weights, n_axes):
    covariance = np.cov(np.asarray(X, float).T, aweights=weights, ddof=0)
    axes = np.eye(len(covariance))
    if n_axes < len(axes):
        axes = np.linalg.svd(covariance)[2][:n_axes]
        axes *= np.sign([axis[np.abs(axis).argmax()] for axis in axes])[:, None]
    return axes / np.sqrt(axes**2 @ covariance.diagonal())[:, None], covariance.diagonal().mean()


def oriented_passes(X, centers, weights, n_passes, tau=None, n_components=10):
    axes, variance = oriented_axes(X, weights, n_components)
    K, r = len(centers), len(axes)
    covariances, shares = np.array([variance * axes @ axes.T] * K), np.full(K, 1 / K)
    levels = np.full((K, r), 0.5 if tau is None else tau)
    variances = np.average((X - np.average(X, 0, weights)) ** 2, 0, weights)
    least, floor = axes @ np.diag(grain(X, variances)) @ axes.T, 1e-3 * np.eye(r)
    for _ in range(n_passes):
        model = centers, axes, covariances, levels
        labels = oriented_loss(X, *model, shares).argmin(axis=1)
        z, q, _ = oriented_terms(X, *model)
        n = np.bincount(labels, weights, K)
        pulls = members(labels, K, weights) * (5 + r) / (5 + q)
        centers, levels, scatters = centers.copy(), levels.copy(), []
        for k, u in enumerate(pulls.T):
            scatters.append(np.cov(axes @ X.T, aweights=u, ddof=0) * u.sum() / n[k])
            mean = np.average(z[:, k], 0, u)
            second, third = (np.average((z[:, k] - mean) ** power, 0, u) for power in (2, 3))
            if tau is None:
                gap = np.clip(third / (second + 1e-3) ** 1.5, -0.34, 0.34) * np.sqrt(np.pi / 2)
                levels[k] = (2 - gap) ** 2 / ((2 - gap) ** 2 + (2 + gap) ** 2)
            sided = u[:, None] * np.where(z[:, k] >= 0, levels[k], 1 - levels[k])
            off_mean = np.average(z[:, k], 0, sided) - mean
            centers[k] = (
                np.average(X, 0, u) + np.linalg.pinv(axes) @ sqrtm(covariances[k]) @ off_mean
            )
        trust = (n / (n + r))[:, None, None]
        pooled = np.average([each * min(1, X.shape[1] / each.trace()) for each in scatters], 0, n)
        covariances = trust * scatters + (1 - trust) * pooled + floor
        for own in covariances:
            ratios, vectors = eigh(pooled + floor, own)
            widened = np.diag(0.9 + 0.1 * np.minimum(ratios, 20))
            own[:] = own @ vectors @ widened @ vectors.T @ own + least
        shares = np.minimum(0.9 * n / n.sum() + 0.1 / K, 2 / K)
    return centers


def smoothed(memberships, width):
    """Of (lines, columns, clusters), with NaN in missing pixels."""
    own, middle = np.nan_to_num(memberships), np.arange(width) == width // 2
    lines = [np.eye(width), np.eye(width)[::-1], *np.broadcast_arrays(middle, middle[:, None])]
    box, *along = (
        correlate(own, stencil[..., None].astype(float), mode="constant")
        for stencil in (np.ones((width, width)), *lines)
    )
    shares = (memberships * box * np.max(along, axis=0) ** 6) ** (1 / 8)
    return shares / shares.sum(axis=-1, keepdims=True)


def _common_covariance(params):
    covariances, shares = params["covariances"], params["proportions"]
    sizes = np.linalg.det(covariances) ** (1 / covariances.shape[1])
    return np.prod(sizes**shares) * np.einsum("k,kij", shares / sizes, covariances)


def _filling(has, params):
    """The matrix that fills a residual, by Gaussian conditioning on three common factors."""
    common = _common_covariance(params)
    units = np.outer(*[np.diag(np.linalg.inv(common)) ** -0.5] * 2)
    variances, vectors = np.linalg.eigh(common / units)
    variances[:-3] = variances[: max(len(has) - 3, 1)].mean()
    model = vectors * variances @ vectors.T * units
    return np.linalg.solve(model[np.ix_(has, has)], model[has])


def _components(params):
    """Probabilistic principal components: directions, their variances, noise, and covariance."""
    lengths = np.linalg.norm(params["axes"], axis=1)
    directions = params["axes"] / lengths[:, None]
    variances = np.diag(_common_covariance(params)) / lengths**2
    noise = params["noise"] * np.mean(lengths**-2)
    model = directions.T * variances @ directions + noise * np.eye(directions.shape[1])
    return directions, variances, noise, model


def _regressed_on_components(row, params):
    """Each cluster's residual, with the gaps filled feature by feature; and what is unknown."""
    (directions, variances, noise, model), has = _components(params), ~np.isnan(row)
    centers, mean = params["centers"], params["proportions"] @ params["centers"]
    on_axes = mean + (centers - mean) @ directions.T @ directions
    filled = on_axes + (row - on_axes)[:, has] @ np.linalg.solve(model[has][:, has], model[has])
    prior = noise / variances
    pivots = np.diag(np.linalg.cholesky(directions[:, has] @ directions[:, has].T + np.diag(prior)))
    return (filled - centers) @ params["axes"].T, prior * ((1 + prior) / pivots**2 - 1)


def completed_terms(row, params):
    """For one row with gaps, by each cluster: its oriented loss, pull and residual on the axes."""
    covariances, (r, p) = params["covariances"], params["axes"].shape
    if r == p:
        unknown, d = np.isnan(row), (row - params["centers"]) * np.diag(params["axes"])
        d = d[:, ~unknown] @ _filling(~unknown, params)
    else:
        d, unknown = _regressed_on_components(row, params)
    q = np.einsum("ki,kij,kj->k", d, np.linalg.inv(covariances), d)
    volumes, exponent = np.linalg.slogdet(covariances)[1] / 2, (5 + r) / 2
    fadings = np.einsum("kii->ki", np.linalg.inv(covariances)) ** (1 / 2 / exponent)
    volumes += exponent * np.log(1 - unknown + unknown * fadings).sum(axis=1)
    freedom = 5 + unknown.sum()
    losses = volumes - np.log(params["proportions"]) + exponent * np.log1p(q / freedom)
    return losses, 5 / (freedom + q), d


def _given(covariance, has):
    return covariance - covariance[:, has] @ np.linalg.solve(
        covariance[has][:, has], covariance[has]
    )


def unseen_covariance(row, params, k):
    """What completed rows with these gaps lack of cluster k's covariance on the axes."""
    own, axes, has = params["covariances"][k], params["axes"], ~np.isnan(row)
    if len(axes) == len(row):
        return own - _filling(has, params).T @ own[has][:, has] @ _filling(has, params)
    model = _components(params)[-1]
    units = np.outer(*[np.sqrt(np.diag(axes @ model @ axes.T))] * 2)
    root = sqrtm(own / units)
    return root @ (axes @ _given(model, has) @ axes.T / units) @ root * units
