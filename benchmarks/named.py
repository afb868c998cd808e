"""A Sentinel-2 tile and 100 labels to a named map, beside a random forest's prediction."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

import kexp_dask as kx
from benchmarks import contenders
from benchmarks.harness import Run, print_table
from benchmarks.scene import write_tile

_LABELS, _CRS = 100, "EPSG:32633"
_ROWS_AT_ONCE = 2**16  # The forest is quickest while its votes stay in the processor's cache.


def report(run: Run) -> None:
    truth, places = write_tile(run), run.folder / "places.csv"
    rows, columns = np.random.default_rng(0).integers(len(truth), size=(2, 2 * _LABELS))
    table = {"row": rows, "column": columns, "cover": truth.data.vindex[rows, columns].compute()}
    table |= {"x": truth.x.values[columns], "y": truth.y.values[rows]}
    pd.DataFrame(table).query("cover >= 0")[:_LABELS].to_csv(places, index=False)
    labels, found = ("--reference", places, "--field", "cover", "--crs", _CRS), []
    for kind, suffix in ("GeoTIFF", ".tif"), ("Zarr", ".zarr"):
        scene, output = run.folder / f"scene{suffix}", run.folder / f"classes{suffix}"
        command = partial(partial, contenders.command)
        cases = {
            "kexp map --reference": command("map", scene, *labels, "-o", output, "--overwrite"),
            "a forest of 100 trees, without writing": partial(forest, scene, places),
            "kexp suggest": command("suggest", scene, "-o", run.folder / "more.csv", "--overwrite"),
        }
        cases = {f"{kind}: {name}": case for name, case in cases.items()}
        results = run.race({name: case for name, case in cases.items() if run.wants(name)})
        found += [(name, each.seconds, each.megabytes) for name, each in results.items()]
    print_table(f"{len(truth)} × {len(truth)} × 10 uint16", ("", "seconds", "peak MB"), found)


def forest(path: Path, places: Path) -> contenders.Call:
    """Dask's threads read and predict a chunk each, which beats the forest's own `n_jobs`."""
    pixels, table = kx.open_data(path).data, pd.read_csv(places)
    known = pixels.vindex[:, table.row.to_numpy(), table.column.to_numpy()].compute()
    model = RandomForestClassifier(100, random_state=0).fit(known, table.cover)

    def predict(block: np.ndarray) -> np.ndarray:
        rows = block.reshape(len(block), -1).T.astype(np.float32, order="C")
        parts = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
        return np.concatenate(list(map(model.predict, parts)), dtype=np.int8).reshape(
            block.shape[1:]
        )

    return lambda _: int(pixels.map_blocks(predict, drop_axis=0, dtype=np.int8).max().compute())
