"""A region in memory: its edges and its catalog, tickets for requests, and orders for moves."""
