"""Plan, simulate and run an edge-assisted CDN."""
