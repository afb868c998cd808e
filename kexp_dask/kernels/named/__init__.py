"""The kernels of a map that is named from labels."""
