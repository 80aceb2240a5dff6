"""The real agent programs, each driven by a scripted stand-in for its model."""
