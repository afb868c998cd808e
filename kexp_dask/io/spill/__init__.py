"""Blocks that are costly to make, kept on a disk or in a bucket so that each is made once."""

from kexp_dask.io.spill.blocks import Spill, spilled_array, spilling_to

__all__ = ["Spill", "spilled_array", "spilling_to"]
