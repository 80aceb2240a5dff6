"""Git checkouts: whose they are, and what has become of lines that were cited."""
