"""An opener for each format. It says what a file declares, and decides nothing else."""
