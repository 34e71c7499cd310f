"""The edges that others run, and the health checks, which cover the operator's own edges too."""
