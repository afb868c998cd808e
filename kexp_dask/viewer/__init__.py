"""The page of `kexp view`: a server for one session, and the files in static/."""

from kexp_dask.viewer.viewer import Viewer, view

__all__ = ["Viewer", "view"]
