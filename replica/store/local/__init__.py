"""`trust.db`: what is this host's alone, and what a restore must not roll back."""
