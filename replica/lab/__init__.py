"""Clusters of real processes on one machine: the demo, the drills and test clusters."""
