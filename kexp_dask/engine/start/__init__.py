"""What a fit does before its first full pass."""
