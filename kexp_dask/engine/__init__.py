"""The loop, the blocks and Dask, for any method that has the interface of `methods.base`.

Its shortcuts for many clusters, and its new centres for empty ones, use the expectile loss. The
shortcuts serve only a method with `has_margins`; `methods.nearest` says how many clusters are many.
"""
