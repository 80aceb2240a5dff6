"""Branches: finding their rows, reading through one, and merging or discarding it."""
