"""Keys, joining, rotation, revocation and release."""
