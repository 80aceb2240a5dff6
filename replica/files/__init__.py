"""Files that people write and save: their encodings, and claims in them."""
