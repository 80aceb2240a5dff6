"""Config, wiring and HTTP. It has no SQL and no rules."""
