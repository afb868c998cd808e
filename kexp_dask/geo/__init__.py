"""Where things lie on the ground: the Grid, and the way from one grid to another."""
