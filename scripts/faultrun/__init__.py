"""`scripts/faults`: real daemons under steady writes, while things break."""
