"""The loop, the blocks and Dask. The engine knows no particular method."""
