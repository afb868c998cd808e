"""`python -m kexp_dask` is the `kexp` command."""

from kexp_dask.cli import main

if __name__ == "__main__":
    main()
