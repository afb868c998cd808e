"""Out-of-core, distributed clustering of skewed data."""
