"""Counting labels while a writer computes them, so that they are computed only once."""

import queue
import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from kexp_dask.io.write.streaming import active_client


class Tally:
    """`labels` gives the same values as the original, and each of its tasks posts its counts."""

    def __init__(self, labels: Any, n_clusters: int) -> None:
        self._n_bins = n_clusters + 1
        self._posts: Any
        if (client := active_client()) is None:
            self._posts = queue.SimpleQueue()
            post = self._posts.put
        else:
            from distributed import Queue

            self._posts = Queue(client=client)
            post = partial(_post_to_scheduler, self._posts.name)
        is_labelled = hasattr(labels, "dims")
        array = da.asarray(labels.data if is_labelled else labels)
        self._array = array.map_blocks(
            partial(_count, post, self._n_bins), meta=array, name=f"tally-{uuid.uuid4().hex}"
        )
        self.labels = labels.copy(deep=False, data=self._array) if is_labelled else self._array

    def compute(self) -> None:
        """Compute the labels for their counts alone."""
        self._array.max().compute()

    def totals(self) -> tuple[np.ndarray, int]:
        """The size of each class and the number of skipped rows, once all labels are computed."""
        # A task that ran again, after its worker was lost, counts once.
        by_block = dict(self._posts.get() for _ in range(self._posts.qsize()))
        if hasattr(self._posts, "close"):
            self._posts.close()
        total = sum(map(np.array, by_block.values()), np.zeros(self._n_bins, np.int64))
        return total[1:], int(total[0])


def _post_to_scheduler(name: str, counts: Any) -> None:
    from distributed import Queue

    # By its name: a scheduler that unpickles a Queue waits for itself for ever.
    Queue(name).put(counts)


def _count(post: Any, n_bins: int, block: np.ndarray, block_id: Any = None) -> np.ndarray:
    post((str(block_id), np.bincount(block.ravel() + 1, minlength=n_bins).tolist()))
    return block
