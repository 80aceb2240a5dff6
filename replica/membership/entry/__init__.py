"""How members come and go: invitations, both sides of a join, and retirement."""
