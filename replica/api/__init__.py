"""Every call of the socket API, defined once as a typed request and response."""
