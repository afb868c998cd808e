"""What attributes and coordinates declare: features, gaps, scales and place."""
