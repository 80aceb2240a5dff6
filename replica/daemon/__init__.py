"""A running replica: the wiring of store and sync, and the socket API over them."""
