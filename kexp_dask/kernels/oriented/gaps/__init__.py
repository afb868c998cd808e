"""The oriented method on rows with gaps."""
