"""Edges that others run: inviting them, validating their messages, and probing what they serve."""
