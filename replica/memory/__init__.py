"""The memory contract as pure functions: claims in, conflicts and views out. No I/O."""
