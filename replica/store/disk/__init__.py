"""The database as a file: noticing that it was replaced, and replacing it with a clean copy."""
