"""`auto`: candidates for a table or a series, and the choice between them."""
