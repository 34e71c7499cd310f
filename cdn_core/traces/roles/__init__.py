"""Which column holds the time, the content, the size and the rest."""
