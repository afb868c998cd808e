"""From rasters and products to a cube, and from several dates to one."""
