"""From xarray objects and from files of arrays to a cube."""
