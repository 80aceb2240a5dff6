"""Claims that may disagree in other words. Search offers them, and someone else judges."""
