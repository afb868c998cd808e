"""Points and polygons, from whatever OGR reads and from the geometry columns of tables."""
