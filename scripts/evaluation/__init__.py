"""`scripts/evaluate`: the experiments of the StateFuse paper, through the public API."""
