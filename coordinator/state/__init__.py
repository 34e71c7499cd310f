"""What a region keeps in Redis, and how it gets there."""
