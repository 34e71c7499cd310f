"""Edges that strangers run: inviting them, screening what they say, and probing what they serve."""
