"""From a download to an assessed land-cover map: the steps of docs/guide.md, in Python.

Usage: python demo.py [FOLDER]
"""

import sys
from pathlib import Path

import kexp_dask as kx

N_CLUSTERS = 12  # twice the covers, since a cover may take several clusters

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
download = folder / "download"
reference = download / "samples.geojson"
if not reference.exists():
    print(f"Generating a Sentinel-2 product, and polygons of its land cover, in {download}")
    kx.datasets.make_delivery(download, random_state=0)

print("Clustering its clear pixels (the first run also compiles the kernels)")
scene = kx.open_data(next(download.glob("*.SAFE")))
model = kx.fit_map(scene, N_CLUSTERS, random_state=0)
model.save(folder / "model.json")
kx.write_labels(model.labels_, folder / "clusters.tif", n_clusters=N_CLUSTERS)
kx.plot.save(kx.plot.overview(model, scene), folder / "clusters.png")

print("Naming the clusters after the polygons\n")
report = kx.metrics.assess(folder / "clusters.tif", reference, field="land_cover")
report.write(folder / "landcover.tif")
report.write_clusters(folder / "clusters.csv")
kx.plot.save(kx.plot.assessment(report), folder / "report.png")
shown = report.classes[["area_km2", "users_accuracy", "producers_accuracy"]]
print(shown.rename_axis(None).to_string(float_format="{:.2f}".format, na_rep="-"))

k_means = kx.fit(scene, N_CLUSTERS, tau=0.5, random_state=0)
baseline = kx.metrics.assess(k_means.labels_, reference, field="land_cover")
print(f"\nHeld-out accuracy: {report.held_out_accuracy:.1%}")
print(f"With plain k-means: {baseline.held_out_accuracy:.1%}")
print(f"\nOpen {folder / 'clusters.png'} and {folder / 'report.png'}.")
print(f"The map for a GIS is {folder / 'landcover.tif'}.")
