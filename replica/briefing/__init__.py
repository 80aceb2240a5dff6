"""What an agent is told unasked: the brief, a prompt's facts, news, and the request at stop."""
