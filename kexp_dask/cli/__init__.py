"""The `kexp` command. Only its behaviour is public; docs/cli.md describes it."""

from kexp_dask.cli.startup import quick_start


def main() -> None:
    with quick_start():
        from kexp_dask.cli.app import app

        app(prog_name="kexp")
