"""From a request to its ops, and then to its answer."""
