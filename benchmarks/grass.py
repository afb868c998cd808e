"""From a GeoTIFF to a class map, as whole processes: us beside GRASS."""

import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import contenders
from benchmarks.harness import Run, print_table
from benchmarks.scene import write_geotiff
from kexp_dask.datasets import make_scene

_SCRIPT = """
r.in.gdal input="$1" output=scene
g.region raster=scene.1
i.group group=bands subgroup=all input="$(g.list raster 'pattern=scene.*' separator=comma)"
i.cluster group=bands subgroup=all signaturefile=classes classes=12
i.maxlik group=bands subgroup=all signaturefile=classes output=classes
if [ "$3" = smap ]; then
    i.gensigset trainingmap=classes group=bands subgroup=all signaturefile=mixtures maxsig=1
    i.smap group=bands subgroup=all signaturefile=mixtures output=classes --overwrite
fi
r.out.gdal input=classes output="$2" createopt=COMPRESS=DEFLATE --overwrite
"""


def report(run: Run) -> None:
    if not shutil.which("grass"):
        print("\nGRASS is not installed: Debian has it as grass-core.")
        return
    side, source, output = int(4096 * run.size**0.5), run.folder / "scene.tif", run.folder / "a.tif"
    write_geotiff(make_scene((side, side), 10, 12, random_state=0)[0], source)
    options = source, "-k", 12, "-o", output, "--overwrite"
    for last, commands in ("smap", ["map --quick", "map"]), ("maxlik", ["fit"]):
        entrants = {
            f"kexp {each}": partial(contenders.process, "-m", "kexp_dask", *each.split(), *options)
            for each in commands
        }
        results = run.race(entrants)
        grass = {f"GRASS, up to i.{last}": partial(_grass, source, output, last)}
        results |= run._replace(rounds=1, limit=4 * run.limit).race(grass)
        base = next(iter(results.values())).seconds
        rows = [(name, each.seconds, each.seconds / base) for name, each in results.items()]
        print_table(f"{side} × {side} × 10 DEFLATE, K = 12", ("", "seconds", "× the first"), rows)


def _grass(source: Path, output: Path, last: str) -> Callable[[int], None]:
    def call(_: int) -> None:
        script = "sh", "-ec", _SCRIPT, "sh", source, output, last
        subprocess.run(
            ["grass", "--tmp-location", source, "--exec", *script], check=True, capture_output=True
        )

    return call
