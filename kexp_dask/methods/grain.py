"""How narrow a cluster may be along a feature of few values, such as an 8-bit thermal band.

A likelihood gains without end by shrinking a cluster onto one of those values.
"""

import numpy as np

from kexp_dask.methods.base import Overview, Params

# The least variance, as a share of the squared step. With less, a cluster still keeps to one value.
_GRAIN = 1 / 2
_FEW_VALUES = 50


def usual_steps(rows: np.ndarray) -> np.ndarray:
    """For each feature of few values, the median gap from a row's value to the next; or else 0.

    The commonest value has no say, since it may be a fill that lies far from all others.
    """
    steps = np.zeros(rows.shape[1])
    # Where the rows themselves are few and repeated, single values are the classes.
    records = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}")
    if _are_few(np.unique(records, return_counts=True)[1]):
        return steps
    for j, column in enumerate(rows.T):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        if len(values) > 2 and _are_few(counts):  # Two values are a flag, and no measurement.
            gaps = np.diff(values, prepend=-np.inf, append=np.inf)
            own = np.where(counts > 1, np.minimum(gaps[:-1], gaps[1:]), 0)
            counts[counts.argmax()] = 0
            steps[j] = np.median(np.repeat(own, counts))
    return steps


def _are_few(counts: np.ndarray) -> bool:
    """Whether two rows that lack the commonest value often have the same one."""
    others = np.delete(counts, counts.argmax()).astype(float)
    return bool(_FEW_VALUES * (others @ (others - 1)) >= others.sum() * (others.sum() - 1))


def grain_of(data: Overview) -> Params:
    """The parameters that `least_variances` needs."""
    return {"spread": data.spread} | ({} if data.steps is None else {"steps": data.steps})


def least_variances(params: Params) -> np.ndarray:
    """(K, p), at each centre. None is above the data's own variance."""
    if "steps" not in params:  # as in an older checkpoint
        return np.zeros_like(params["centers"])
    size, slope, offset = params["steps"]
    steps = size * np.exp(-np.abs(slope * params["centers"] + offset))
    return np.minimum(_GRAIN * steps**2, params["spread"] ** 2)
