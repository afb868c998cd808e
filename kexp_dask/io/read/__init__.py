"""An opener for each format. It says what a file declares, and decides nothing else."""

# The coordinates in which an opener gives a mask for all bands, and what each band is.
MASK, DESCRIPTION = "valid_mask", "band_description"
