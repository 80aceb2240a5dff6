"""Moves opaque signed ops between replicas. Private to `replica`."""
