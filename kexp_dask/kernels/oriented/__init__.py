"""The oriented method's loss and sums."""
