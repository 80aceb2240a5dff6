"""The TCP listener: its connections, and what each token may do."""
