"""Masks and references: shapes or rasters from anywhere, laid over a grid."""
