"""Writes into ops, the key index, and the facts, views, history and events read from it."""
