"""Classify a GeoTIFF, and write a class map that opens in QGIS.

Usage: python geotiff.py [SCENE.tif]
"""

import sys

import kexp_dask as kx

if len(sys.argv) > 1:
    path = sys.argv[1]
else:
    import rioxarray  # noqa: F401  (it adds .rio to xarray)

    path = "geotiff_scene.tif"
    generated, _ = kx.datasets.make_scene((600, 800), n_classes=5, random_state=0)
    generated.rio.to_raster(path, tiled=True)

scene = kx.open_data(path)  # lazy, with the file's nodata, masks, scale and CRS
model = kx.KExpectiles(n_clusters=5, random_state=0).fit(scene)

kx.write_labels(model.predict(scene), "geotiff_classes.tif", n_clusters=model.n_clusters)
kx.plot.save(kx.plot.class_map(model, scene), "geotiff_classes.png")
print(f"Pixels in each class: {model.counts_}")
print("Wrote geotiff_classes.tif and geotiff_classes.png")
