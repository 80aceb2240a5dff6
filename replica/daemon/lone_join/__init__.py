"""Moving a replica's facts into another cluster: to join one, to found a team, or to leave."""
