"""Keys, the signed envelope, trust rules and frame encryption. Private to `replica`."""
