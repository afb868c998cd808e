"""The oriented method on rows with gaps. `completion` is the way in."""
