"""From a scene in Zarr to a class map, a model file and a picture.

Usage: python demo.py [FOLDER]
"""

import sys
from pathlib import Path

import kexp_dask as kx

N_CLASSES = 6

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
folder.mkdir(parents=True, exist_ok=True)

generated, truth = kx.datasets.make_scene((1600, 2000), n_classes=N_CLASSES, random_state=0)
print(f"Writing {truth.size:,} pixels of {generated.sizes['band']} bands to {folder}/scene.zarr")
generated.to_zarr(folder / "scene.zarr", mode="w", zarr_format=2)

print("Fitting K-expectiles (the first run also compiles the kernels)")
scene = kx.open_data(folder / "scene.zarr")
model = kx.KExpectiles(N_CLASSES, random_state=0).fit(scene)
model.save(folder / "model.json")

labels = model.predict(scene)  # lazy: each block is labelled as it is written
kx.write_labels(labels, folder / "labels.zarr", n_clusters=N_CLASSES)
kx.write_labels(labels, folder / "classes.tif", n_clusters=N_CLASSES)

print("\nclass     pixels   share")
for k, count in enumerate(model.counts_):
    print(f"{k:5} {count:10,} {count / model.counts_.sum():7.1%}")
print(f"\nFull passes: {model.n_iter_}. Nodata pixels: {model.n_skipped_:,}.")
agreement = kx.metrics.contingency(truth, labels)
print(
    f"Agreement with the true classes: {kx.metrics.matched_accuracy(agreement):.2%} "
    f"(adjusted Rand index {kx.metrics.adjusted_rand(agreement):.4f})"
)

kx.plot.save(kx.plot.overview(model, scene), folder / "demo.png")
print(f"Wrote labels.zarr, classes.tif and model.json. Open {folder / 'demo.png'}")
