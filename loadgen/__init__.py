"""An open-loop load generator: it sends each request on schedule, without waiting for others."""
