"""Clients of the socket API. They import neither `sync` nor `crypto`."""
