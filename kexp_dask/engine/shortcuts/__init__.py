"""What saves work where there are many clusters."""
