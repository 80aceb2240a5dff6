"""The database file, admission, the op-set and quarantine. It knows no request or response."""
