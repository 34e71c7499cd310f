"""Who leads a region, and how a coordinator that does not still answers."""
