"""Compaction, erasure, backups, `verify` and bundles."""
