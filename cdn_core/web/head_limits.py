"""How large the head of a request or of a response may be."""

MAX_HEAD_BYTES = 64 * 1024
"""A viewer's request and an origin's response may have a head of this size."""
MAX_INNER_HEAD_BYTES = 80 * 1024
"""The cluster adds to such a head: a ticket, a query in base 64, and a few fields."""
