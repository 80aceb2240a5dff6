"""Coding agents: where each keeps its files, and registering with it."""
