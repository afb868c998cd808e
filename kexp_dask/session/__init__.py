"""Labelling a scene: all the state and the rules behind `kexp view`; docs/view.md describes it."""

from kexp_dask.session.session import Session

__all__ = ["Session"]
