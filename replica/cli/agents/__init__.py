"""Commands that give a coding agent memory, and share it."""
