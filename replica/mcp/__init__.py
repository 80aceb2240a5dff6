"""`replica mcp`: memory as tools for a model, over stdio."""
