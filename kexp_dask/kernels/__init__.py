"""Compiled loops and the tables that they read, with no knowledge of Dask or of estimators."""
