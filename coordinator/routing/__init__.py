"""The second step of a request: a region's edges, tickets for viewers, and orders for replicas."""
