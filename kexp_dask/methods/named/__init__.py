"""From a few labels to a class for every row; docs/methods.md gives the mathematics."""
