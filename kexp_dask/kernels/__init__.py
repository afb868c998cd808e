"""Compiled loops: arrays in, arrays out, with no knowledge of Dask or of estimators."""
