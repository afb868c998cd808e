"""Satellite products as they are delivered: their facts in `sensors`, and an opener for each."""
