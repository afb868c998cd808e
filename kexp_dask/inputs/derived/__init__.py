"""Features that are computed from what a file stores."""
