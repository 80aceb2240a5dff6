"""Search by meaning. Only `model` and `vectors` need the `semantic` extra."""
