"""The `kexp` command. Only its behaviour is public; docs/cli.md describes it."""

import gc


def main() -> None:
    # Imports make a million objects that last, and would be searched for garbage again and again.
    gc.set_threshold(50_000)
    from kexp_dask.cli.app import app
    from kexp_dask.cli.startup import postponing

    try:
        # scikit-learn imports it, for functions that no fit calls. It takes longer than Dask.
        with postponing("scipy.stats"):
            app(prog_name="kexp")
    finally:
        # Spares the exiting interpreter its collections over numba's and SciPy's many objects.
        gc.freeze()
