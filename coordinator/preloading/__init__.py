"""Storing contents ahead of demand, and keeping the pinned ones stored."""
