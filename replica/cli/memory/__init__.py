"""Commands that write and read memory."""
