"""Guessing which claims disagree in other words. It is local advice, and changes no fact."""
