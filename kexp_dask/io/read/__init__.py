"""An opener for each format. It says what a file declares, and decides nothing else."""

# The coordinates in which an opener gives a mask for all bands, and what each band is.
MASK, DESCRIPTION = "valid_mask", "band_description"
# In the encoding of a Zarr array whose fill value of 0 may be no more than the default.
ZERO_FILL = "filled_with_zero"
