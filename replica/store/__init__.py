"""SQLite: the op-set, quarantine and the indexes that follow from the ops."""
