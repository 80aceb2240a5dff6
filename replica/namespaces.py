"""The namespaces that agents use unless they are told otherwise."""

GENERAL = "memory"
"""For what belongs to no project."""
PERSONAL = "personal"
"""For what is about the user."""
