"""The short way in: a daemon in the background, and coding agents that are set up to use it."""
