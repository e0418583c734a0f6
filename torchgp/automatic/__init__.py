"""`auto`: candidates for a table, the race between them, and their mixture."""
