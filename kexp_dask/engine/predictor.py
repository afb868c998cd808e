"""A fitted model, applied lazily to each chunk of a source."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import tee

import dask.array as da
import numpy as np
from dask.task_spec import Task

from kexp_dask.engine.data.blocks import Blocks
from kexp_dask.engine.data.chunks import Chunk, Packing
from kexp_dask.engine.data.kept_labels import LABEL
from kexp_dask.engine.data.passes import AllRows
from kexp_dask.engine.data.source import Source
from kexp_dask.engine.labelling import Labelling, Output
from kexp_dask.engine.ledger import Found, Index, Ledger
from kexp_dask.engine.misfits import Judge, loss_limits
from kexp_dask.engine.spatial.patches import Stencil
from kexp_dask.engine.spatial.rims import Mapper, Neighbourhood
from kexp_dask.engine.spatial.smoothing import Smoother
from kexp_dask.engine.units import Frame
from kexp_dask.kernels.tiles import MISSING, Tiles
from kexp_dask.methods.base import Method, Params, Summary

# Chunks are cut where a result with a value for each cluster would be larger than this.
_MOST_RESULT_BYTES = 2**25


@dataclass(frozen=True)
class Predictor:
    method: Method
    params: Params
    frame: Frame
    # (K,): the loss beyond which a row is a misfit. Older and tiny fits have none.
    limits: np.ndarray | None = None

    def with_limits(self, sample: Tiles) -> "Predictor":
        """From a sample of the fitted rows, in working units."""
        return replace(self, limits=loss_limits(self.method, self.params, sample))

    def judged(self, source: Source, skip: bool = False) -> Source:
        """Rows whose labelling warns if many are misfits, and with `skip` takes those as missing.

        Any model may label them. For rows in memory the warning comes now.
        """
        if self.limits is None:
            return source
        packing, shape = self.packing(source), source.values.shape[:-1]
        judge = Judge(self.method, self.params, self.limits, packing, shape, skip)
        if source.in_memory:
            judge.warn_now(source)
        return replace(source, screen=judge.skipping if source.in_memory else judge.watching)

    def labels(self, source: Source, window: Neighbourhood | None = None) -> da.Array:
        return self.result("labels", source, window)

    def result(self, name: str, source: Source, window: Neighbourhood | None = None) -> da.Array:
        """The "labels", "confidence", "memberships" or "losses"."""
        return source.in_own_chunks(self.labelling(source, window, [name]).arrays[name])

    def labelling(
        self,
        source: Source,
        window: Neighbourhood | None,
        names: Sequence[str],
        ledger: Ledger | None = None,
    ) -> Labelling:
        """Several results from one pass, in chunks that suit the work."""
        packing = self.packing(source)
        table = self._row_of_shares(packing)
        kinds = {"labels": Output((), LABEL), "confidence": Output((), table.dtype)}
        outputs = {name: kinds.get(name, table) for name in names}
        source = source.fused() if window else source
        if table in outputs.values():
            source = source.cut(_MOST_RESULT_BYTES // (table.tail[0] * table.dtype.itemsize))
        if not window:
            apply = partial(self._apply, packing, outputs, ledger)
            tasks = {index: Task(None, apply, read) for index, read in _reads(source).items()}
            return Labelling(source, tasks, {}, outputs, ledger)
        mapper = Mapper(self._stencil(packing, window.width), window.axes, outputs, ledger)
        tasks, graph = mapper.tasks(source.values.chunks[:-1], _reads(source))
        return Labelling(source, tasks, graph, outputs, ledger)

    def absences(self, tiles: Tiles) -> np.ndarray:
        """(clusters, features): where a cluster has members among these rows, but none a value."""
        absent = np.zeros(self.params["centers"].shape, bool)
        for labels in (
            self.method.labels(self.params, [tiles], tiles.values.dtype) if tiles.gaps else ()
        ):
            gaps = np.isnan(tiles.values).swapaxes(1, 2)
            for k in np.unique(labels[labels >= 0]):
                absent[k] = gaps[labels == k].all(axis=0)
        return absent

    def summary(self, source: Source) -> Summary:
        rows = AllRows(Blocks(source), self.packing(source))
        summarise = partial(self.method.summarise, self.method.completed(self.params))
        return rows.reduce(summarise, self.method.merge)

    def packing(self, source: Source) -> Packing:
        return self.frame.packing(source.encoding, source.least_precision)

    def _row_of_shares(self, packing: Packing) -> Output:
        return Output((len(self.params["centers"]),), packing.dtype)

    def _stencil(self, packing: Packing, width: int) -> Stencil:
        return Smoother(self.method, self.params, packing, width)

    def _of_slabs(
        self, slabs: Iterable[Tiles], names: Collection[str], dtype: np.dtype
    ) -> Iterator[tuple[Tiles, dict[str, np.ndarray]]]:
        """Each slab with its (tiles, ROWS, ...) results."""
        steps = sorted({"memberships" if name == "confidence" else name for name in names})
        # All steps take each slab in turn, before the next one overwrites it.
        slabs, *copies = tee(slabs, len(steps) + 1)
        runs = [
            getattr(self.method, step)(self.params, copy, dtype)
            for step, copy in zip(steps, copies, strict=True)
        ]
        for tiles, *tables in zip(slabs, *runs, strict=True):
            found = dict(zip(steps, tables, strict=True))
            if "confidence" in names:
                found["confidence"] = found["memberships"].max(axis=1)
            yield tiles, {name: np.moveaxis(found[name], -1, 1) for name in names}

    def _apply(
        self, packing: Packing, outputs: dict[str, Output], ledger: Ledger | None, chunk: Chunk
    ) -> Found:
        arrays = {
            name: np.empty((chunk.n_rows, *tail), dtype) for name, (tail, dtype) in outputs.items()
        }
        for name in arrays if chunk.is_blank else ():
            arrays[name][...] = MISSING if name == "labels" else np.nan
        slabs, start, objective = () if chunk.is_blank else packing.slabs([chunk]), 0, 0.0
        for tiles, found in self._of_slabs(slabs, outputs, packing.dtype):
            stop = min(start + tiles.weights.size, chunk.n_rows)
            for name, array in arrays.items():
                array[start:stop] = found[name].reshape(-1, *array.shape[1:])[: stop - start]
            if ledger and ledger.has_objective:
                objective += self.method.objective(self.params, tiles)
            start = stop
        shape = chunk.values.shape[:-1]
        arrays = {name: array.reshape((*shape, *array.shape[1:])) for name, array in arrays.items()}
        return Found(arrays, chunk.corner, objective, ledger.thinned(chunk) if ledger else None)


def _reads(source: Source) -> dict[Index, Task]:
    indices = np.ndindex(source.values.numblocks[:-1])
    reads = {
        index: read if source.watch is None else Task(None, _shown, source.watch, read)
        for index, read in zip(indices, source.reads.tasks, strict=True)
    }
    return source.screen(reads) if source.screen else reads


def _shown(watch: Callable[[Chunk], None], chunk: Chunk) -> Chunk:
    watch(chunk)
    return chunk
