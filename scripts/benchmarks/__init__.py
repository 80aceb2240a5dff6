"""`scripts/bench`: real daemons, measured against baselines from the same run."""
