"""Small patches take the class of their largest neighbour, as in GDAL's sieve, but out of core.

If that neighbour is small too, its own largest is taken, and so on. A patch stays as it is where
this leads to no large one. Of equal neighbours, the first that a scan of the map comes upon wins.
"""

import warnings
from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np

from kexp_dask.geo.areas import Areas
from kexp_dask.geo.patches import Contacts, Patches, Tile

_NONE = -1


class _Offers(NamedTuple):
    """Neighbours that small patches might join."""

    patch: np.ndarray
    size: np.ndarray  # of the neighbour
    order: np.ndarray
    leads_to: np.ndarray  # a patch
    outcome: np.ndarray  # a class, if that is known already

    @classmethod
    def of(
        cls, contacts: Contacts, classes: np.ndarray, sizes: np.ndarray, least: float
    ) -> "_Offers":
        first, second, order = contacts
        both = Contacts.joined([contacts, Contacts(second, first, order)])
        is_small = (classes >= 0) & (sizes < least)
        patch, other, order = both.where(is_small[both.first] & (classes[both.second] >= 0))
        return cls(patch, sizes[other], order, other, np.full(len(patch), _NONE, np.int32))

    def where(self, is_kept: np.ndarray) -> "_Offers":
        return _Offers(*(each[is_kept] for each in self))

    def best(self, count: int) -> "_Offers":
        """One for each patch that has any."""
        largest, first = np.zeros(count), np.full(count, np.iinfo(np.int64).max)
        np.maximum.at(largest, self.patch, self.size)
        offers = self.where(self.size == largest[self.patch])
        np.minimum.at(first, offers.patch, offers.order)
        return offers.where(offers.order == first[offers.patch])


def sieved(classes: da.Array, areas: Areas, least: float) -> da.Array:
    """The lazy map without patches that weigh less than `least`. It takes two passes at once."""
    patches = Patches.of(classes, areas)
    if patches.largest < least:
        warnings.warn(
            "No patch reaches the minimum area, so the small ones have none to join, and the map "
            "is unchanged. Give a smaller area.",
            stacklevel=2,
        )
    sizes, count = patches.sizes, len(patches.sizes)
    found = dask.compute(*patches.tasks(lambda own: partial(_open_offers, least, sizes[own], own)))
    across = _Offers.of(patches.contacts, patches.classes, sizes, least)
    best = _Offers(*map(np.concatenate, zip(across, *found, strict=True))).best(count)
    outcomes = np.where(sizes < least, _NONE, patches.classes)
    outcomes[best.patch] = best.outcome
    outcomes = outcomes[_ends(best, count)]

    tasks = iter(patches.tasks(lambda own: partial(_sieved, least, sizes[own], outcomes[own])))
    heights, widths = patches.tiles.chunks
    return da.block(
        [[da.from_delayed(next(tasks), (h, w), np.int32) for w in widths] for h in heights]
    )


def _within(
    tile: Tile, least: float, open_sizes: np.ndarray
) -> tuple[_Offers, np.ndarray, np.ndarray]:
    """The open patches' best offers, where each patch leads, and the classes of the large ones.

    A way ends at an open patch, whose best neighbour may lie in another tile.
    """
    sizes = tile.sizes.copy()
    sizes[tile.open] = open_sizes
    best = _Offers.of(tile.contacts(), tile.classes, sizes, least).best(len(sizes))
    is_open = np.isin(best.patch, tile.open)
    outcomes = np.where(sizes < least, _NONE, tile.classes)
    return best.where(is_open), _ends(best.where(~is_open), len(sizes)), outcomes


def _open_offers(least: float, open_sizes: np.ndarray, numbers: np.ndarray, tile: Tile) -> _Offers:
    """In the numbers of the whole map. A way that ends within the tile has its outcome."""
    best, ends, outcomes = _within(tile, least, open_sizes)
    renumbered = np.full(len(ends), _NONE)
    renumbered[tile.open] = numbers
    patch, end = renumbered[best.patch], ends[best.leads_to]
    is_closed = renumbered[end] == _NONE
    return best._replace(
        patch=patch,
        leads_to=np.where(is_closed, patch, renumbered[end]),
        outcome=np.where(is_closed, outcomes[end], _NONE),
    )


def _sieved(
    least: float, open_sizes: np.ndarray, open_outcomes: np.ndarray, tile: Tile
) -> np.ndarray:
    _, ends, outcomes = _within(tile, least, open_sizes)
    outcomes[tile.open] = open_outcomes
    return np.where(outcomes[ends] == _NONE, tile.classes, outcomes[ends])[tile.patches]


def _ends(best: _Offers, count: int) -> np.ndarray:
    """Where the way from each patch ends. It can only circle between two, and so stops there."""
    ends = np.arange(count)
    ends[best.patch] = best.leads_to
    while not np.array_equal(further := ends[ends], ends):
        ends = further
    return ends
