"""The one way in: from a path or an object to the engine's rows, and from results back.

Four questions have a module each: `features` (with `variables`), `missing`, `units` and `grid`.
"""
