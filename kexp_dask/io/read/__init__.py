"""An opener for each format: lazy values, and what the file declares of them."""

# In the encoding of a Zarr array whose fill value of 0 may be no more than the default.
ZERO_FILL = "filled_with_zero"
# An attribute of an array that had a mask, which writers turn into a tag of the file.
MASK_TAG = "kexp_had_mask"
