"""What looks at a pixel's neighbours."""
